#!/bin/sh
# Runs Chromium in a network namespace of its own, with the DevTools protocol on standard input and
# output. Its only way out is the port $1 on loopback, which leads to the Unix socket $2.
#
# Chromium aborts its requests whenever a network interface comes or goes, even those to loopback.
# In the machine's own namespace, that happens each time another test starts or stops a container.
set -eu

if [ $$ != 1 ]; then
  exec unshare --map-root-user --net --pid --mount-proc --fork --kill-child "$0" "$@"
fi

PATH=$PATH:/usr/sbin:/sbin
ip link set lo up
socat "TCP-LISTEN:$1,bind=127.0.0.1,backlog=64,fork" "UNIX-CONNECT:$2" </dev/null >/dev/null &
until ss --no-header --listening --tcp | grep -q .; do
  kill -0 $!
  sleep 0.05
done

chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage \
  --disable-background-networking --no-proxy-server --hide-scrollbars \
  --user-data-dir=chromium --remote-debugging-pipe 3<&0 4>&1 </dev/null >/dev/null 2>&1
