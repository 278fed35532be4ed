# shellcheck shell=bash
# Sourced after setup.sh: runs the phases of scripts/test, and reports how long each one took.
#
# Never call these functions in a condition or before `||`. Bash ignores `set -e` there, and a phase
# would then pass although one of its commands failed.

REPORTS=$(mktemp -d)
BACKGROUND_PID=
SLOWEST_TESTS_SHOWN=15
FAILURE_LINES_SHOWN=12

minutes_and_seconds() { printf '%dm%02ds' $(($1 / 60)) $(($1 % 60)); }

# phase NAME COMMAND...: runs the command and records its time and result. A failure does not end
# the script until the next `stop_if_failed`.
phase() {
  local name=$1 started=$SECONDS status result=ok
  shift
  say "$name"
  set +e
  (
    set -e
    "$@"
  )
  status=$?
  set -e
  if [ "$status" != 0 ]; then
    result=FAILED
    echo "$name" >>"$REPORTS/failed"
  fi
  printf '%8s  %-7s %s\n' "$(minutes_and_seconds $((SECONDS - started)))" "$result" "$name" \
    >>"$REPORTS/phases"
}

# buffered_phase NAME COMMAND...: a phase whose output is printed in one piece when it ends.
buffered_phase() {
  local output
  output=$(mktemp -p "$REPORTS")
  phase "$@" >"$output" 2>&1
  cat "$output"
}

stop_if_failed() {
  [ ! -e "$REPORTS/failed" ] || exit 1
}

# in_background COMMAND...: starts the command in a process group of its own, so that all of its
# processes can be stopped if the script ends early. Only one such command runs at a time.
in_background() {
  set -m
  "$@" </dev/null &
  BACKGROUND_PID=$!
  set +m
}

wait_for_background() {
  wait "$BACKGROUND_PID"
  BACKGROUND_PID=
}

# timed_tests EXECUTABLE ARGUMENTS...: runs a test executable, and records the time of each test.
# The test harness of stable Rust accepts --report-time only if RUSTC_BOOTSTRAP is set.
timed_tests() {
  RUSTC_BOOTSTRAP=1 "$@" -Z unstable-options --report-time | tee -a "$REPORTS/tests"
}

print_times() {
  if [ -s "$REPORTS/tests" ]; then
    say "Slowest tests"
    sed -n 's/^test \([^ ]*\) .*<\([0-9.]*\)s>$/\2 \1/p' "$REPORTS/tests" | LC_ALL=C sort -rn |
      LC_ALL=C awk -v shown="$SLOWEST_TESTS_SHOWN" 'NR <= shown { printf "%7.1fs  %s\n", $1, $2 }'
  fi
  if [ -s "$REPORTS/phases" ]; then
    say "Phases (some run at the same time)"
    cat "$REPORTS/phases"
    printf '%8s  in total\n' "$(minutes_and_seconds "$SECONDS")"
  fi
}

# Repeats the start of each failed test's message, as a CI service may keep only the end of a log.
print_failures() {
  grep -qs '^test .* FAILED' "$REPORTS/tests" || return 0
  say "Failed tests"
  awk -v shown="$FAILURE_LINES_SHOWN" '
    /^thread .* panicked at / { left = shown }
    /^(---- |failures:)/ { left = 0 }
    left-- > 0 { print substr($0, 1, 300) }' "$REPORTS/tests"
}

finish() {
  local status=$?
  [ -z "$BACKGROUND_PID" ] || kill -- "-$BACKGROUND_PID" 2>/dev/null || true
  print_times
  print_failures
  [ ! -e "$REPORTS/failed" ] || status=1
  rm -rf "$REPORTS"
  exit "$status"
}
trap finish EXIT
trap 'exit 130' INT
trap 'exit 143' TERM
