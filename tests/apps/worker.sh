#!/bin/sh
# A worker that is always in a job, and needs a second more after its stop signal.
# It writes what happens to it to a file that is named by its first argument.
log=${CUTOVER_STORAGE:-/data}/$1
stopping=
trap 'echo "$CUTOVER_RELEASE signalled" >>"$log"; stopping=1' "${2:-TERM}"
echo "$CUTOVER_RELEASE started" >>"$log"
# While it works, the script's own output is redirected.
{
  until [ "$stopping" ]; do
    sleep 0.5 || echo "$CUTOVER_RELEASE lost its job"
  done
  sleep 1
} >>"$log"
# This fails if whatever reads its output has been stopped first.
echo finishing && echo "$CUTOVER_RELEASE finished" >>"$log"
