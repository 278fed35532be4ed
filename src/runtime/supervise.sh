# shellcheck shell=sh disable=SC2154,SC3013
# Runs "$@", and sees that the stop signal, which $cutover_signal names, reaches the app.
#
# A shell or a launcher in front of the app dies of the signal without passing it on, and its
# container or unit would end with it. So once the first process has ended, this signals each
# process that was left without a parent, and waits for all of them. A process whose parent
# lives, such as a job's own child, is left alone.
set +e

# A shell starts a background command with SIGINT and SIGQUIT ignored. Only GNU env undoes that.
if /usr/bin/env --default-signal=INT /bin/sh -c : 2>/dev/null; then
  set -- /usr/bin/env --default-signal=INT,QUIT "$@"
elif [ "$cutover_signal" = INT ] || [ "$cutover_signal" = QUIT ]; then
  exec "$@"
fi
exec "$@" &
main=$!
exec 2>/dev/null
PATH=$PATH:/usr/bin:/bin
signalled=

read_cgroup() {
  cgroup=
  while read -r line; do cgroup=$cgroup$line; done <"/proc/$1/cgroup"
}

# Sets $processes to the instance's other processes, each as PID:PARENT.
list_processes() {
  processes=
  read_cgroup $$
  own_cgroup=$cgroup
  for folder in /proc/[0-9]*; do
    pid=${folder#/proc/}
    read -r stat <"$folder/stat" || continue
    # shellcheck disable=SC2086
    set -- ${stat##*) }
    if [ "$1" != Z ] && [ "$2" != 0 ] && [ "$pid" != $$ ]; then
      read_cgroup "$pid"
      [ "$cgroup" != "$own_cgroup" ] || processes="$processes $pid:$2"
    fi
  done
}

# In `app | logger`, the logger must outlive the app.
reads_from_another() {
  [ -p "/proc/$1/fd/0" ] || return 1
  for writer in $processes; do
    [ "/proc/$1/fd/0" -ef "/proc/${writer%:*}/fd/1" ] && return
  done
  return 1
}

is_shell() {
  [ "/proc/$1/exe" -ef /bin/sh ] || [ "/proc/$1/exe" -ef /bin/bash ]
}

send_once() {
  case "$signalled " in *" $1 "*) return ;; esac
  reads_from_another "$1" && return
  signalled="$signalled $1"
  # A shell can survive other signals than SIGTERM, so those go to its commands too.
  if [ "$cutover_signal" != TERM ] && is_shell "$1"; then
    for child in $processes; do
      [ "${child#*:}" != "$1" ] || send_once "${child%:*}"
    done
  fi
  kill -s "$cutover_signal" "$1"
}

for name in HUP INT QUIT TERM USR1 USR2 WINCH; do
  # shellcheck disable=SC2064
  trap "kill -s $name $main" $name
done
trap 'trap "" $cutover_signal; list_processes; send_once $main' "$cutover_signal"

while
  wait $main
  code=$?
  kill -0 $main
do :; done

while [ -n "$signalled" ] && list_processes && [ -n "$processes" ]; do
  for process in $processes; do
    [ "${process#*:}" != 1 ] || send_once "${process%:*}"
  done
  sleep 0.1 || sleep 1
done
exit "$code"
