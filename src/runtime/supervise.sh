# shellcheck shell=sh disable=SC2154,SC3013
# Runs "$@", and sees that the stop signal, which $cutover_signal names, reaches the app.
#
# A shell or a launcher in front of the app dies of the signal without passing it on, and its
# container or unit would end with it. So once the first process has ended, this signals each
# process that was left without a parent, and waits for all of them. It also helps out a shell
# that lives on and cannot pass the signal on. A job's own child is left alone.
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
pipes=

# contains LIST WORD
contains() {
  case "$1 " in *" $2 "*) ;; *) return 1 ;; esac
}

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

# Adds each pipe between two processes to $pipes, as WRITER:READER. During a redirection, a shell
# moves its output to a descriptor from 10 up. A pipe stays listed, so that no move can hide it.
list_pipes() {
  for reader in $processes; do
    reader=${reader%:*}
    [ -p "/proc/$reader/fd/0" ] || continue
    for writer in $processes; do
      writer=${writer%:*}
      [ "$writer" = "$reader" ] || contains "$pipes" "$writer:$reader" && continue
      for output in "/proc/$writer/fd/1" "/proc/$writer/fd/1"[0-9]; do
        [ "/proc/$reader/fd/0" -ef "$output" ] && pipes="$pipes $writer:$reader"
      done
    done
  done
}

# In `app | logger`, the logger must outlive the app.
reads_from_another() {
  for writer in $processes; do
    contains "$pipes" "${writer%:*}:$1" && return
  done
  return 1
}

is_shell() {
  [ "/proc/$1/exe" -ef /bin/sh ] || [ "/proc/$1/exe" -ef /bin/bash ]
}

# in_mask PID FIELD NUMBER: whether that signal is in a mask of the process, such as SigCgt.
in_mask() {
  while read -r field mask; do
    [ "$field" != "$2:" ] || return $((!(0x${mask#????????} >> ($3 - 1) & 1)))
  done <"/proc/$1/status"
  return 1
}

is_signalled() {
  contains "$signalled" "$1"
}

send_once() {
  is_signalled "$1" || reads_from_another "$1" && return
  signalled="$signalled $1"
  kill -s "$cutover_signal" "$1"
}

# A shell runs its trap only when its foreground command has ended, and ignores some signals.
# Its command may be the app or a job, so it is signalled only if it has a handler.
pass_on() {
  if in_mask "$1" SigCgt "$number"; then
    # In any other state its trap has run, and has passed the signal on if it was meant to.
    read -r state <"/proc/$1/wchan"
    [ "$state" = do_wait ] || return
  fi
  for child in $processes; do
    [ "${child#*:}" = "$1" ] || continue
    child=${child%:*}
    # Bash is in that state for `wait` too. Its background commands ignore SIGQUIT.
    [ "/proc/$1/exe" -ef /bin/bash ] && in_mask "$child" SigIgn 3 && continue
    if in_mask "$child" SigCgt "$number"; then
      send_once "$child"
    elif is_shell "$child"; then
      pass_on "$child"
    fi
  done
}

for entry in HUP:1 INT:2 QUIT:3 USR1:10 USR2:12 TERM:15 WINCH:28; do
  # shellcheck disable=SC2064
  trap "kill -s ${entry%:*} $main" "${entry%:*}"
  [ "${entry%:*}" != "$cutover_signal" ] || number=${entry#*:}
done
trap 'trap "" $cutover_signal; list_processes; list_pipes; send_once $main' "$cutover_signal"

until [ -n "$signalled" ]; do
  wait $main
  code=$?
  [ -n "$signalled" ] || kill -0 $main || exit $code
done

# A quick end is seen quickly. From the tenth round on, a trap has had its time.
round=0
while list_processes && [ -n "$processes" ]; do
  round=$((round + 1))
  list_pipes
  for process in $processes; do
    case $processes in
      *" $main:"*) ;;
      *) [ "${process#*:}" != 1 ] || send_once "${process%:*}" ;;
    esac
    process=${process%:*}
    [ $round -ge 10 ] && is_signalled "$process" && is_shell "$process" && pass_on "$process"
  done
  if [ $round -lt 10 ]; then sleep 0.02; else sleep 0.2 || sleep 1; fi
done
wait $main
