# shellcheck shell=bash
# Sourced after setup.sh: builds released commits from git history.

require_commit() {
  git -C "$ROOT" cat-file -e "$1^{commit}" 2>/dev/null && return
  [ "$(git -C "$ROOT" rev-parse --is-shallow-repository 2>/dev/null)" != true ] ||
    fail "this clone is shallow, and lacks the released commit $1: run 'git fetch --unshallow'"
  fail "the released commit $1 is not here: the upgrade tests need a git clone with its history"
}

locked_versions() {
  grep -A1 '^name = ' "$1" | grep -v '^--$' | paste - - | grep -v '^name = "cutover"' | sort
}

# build_settings yes|no MANIFEST: the tables that say how dependencies are built, or all the others.
build_settings() {
  awk -v wanted="$1" '
    /^\[/ { is_build_setting = /^\[((dev-)?dependencies|profile)/ ? "yes" : "no" }
    is_build_setting == wanted' "$2"
}

# share_dependencies FOLDER: gives that copy the current dependencies, if they include each of its
# own at the same version. Otherwise, one feature that was turned on since the release would cause
# dozens of them to be built twice.
share_dependencies() {
  [ -z "$(comm -23 <(locked_versions "$1/Cargo.lock") <(locked_versions "$ROOT/Cargo.lock"))" ] ||
    return 0
  build_settings no "$1/Cargo.toml" >"$1/Cargo.toml.new"
  build_settings yes "$ROOT/Cargo.toml" >>"$1/Cargo.toml.new"
  mv "$1/Cargo.toml.new" "$1/Cargo.toml"
  cp "$ROOT/Cargo.lock" "$1"
}

# with_release COMMIT COMMAND...: runs the command in a copy of that commit. The copy shares this
# target folder, and so its built dependencies. Its package is renamed, so it overwrites nothing.
with_release() (
  local commit=$1 copy
  shift
  copy=$(mktemp -d)
  trap 'rm -rf "$copy"' EXIT
  git -C "$ROOT" archive "$commit" | tar -xm -C "$copy"
  [ -n "${OWN_DEPENDENCIES:-}" ] || share_dependencies "$copy"
  sed -i 's/^name = "cutover"$/name = "cutover-released"/' "$copy"/Cargo.{toml,lock}
  printf '\n[lib]\nname = "cutover"\n' >>"$copy/Cargo.toml"
  # As an example it is built with the dev-dependencies' features, as the tests' dependencies were.
  mv "$copy/src/main.rs" "$copy/examples/released.rs"
  cd "$copy" || exit
  CARGO_TARGET_DIR=$TARGET CARGO_INCREMENTAL=0 "$@"
)

# need_release COMMIT: builds that commit's program as $TOOLS/cutover-SHORT_COMMIT.
need_release() {
  local program=$TOOLS/cutover-${1:0:7}
  [ -x "$program" ] && return
  require_commit "$1"
  say "Building the released commit ${1:0:7}"
  # It may use a dependency or a feature that has since been dropped.
  with_release "$1" cargo build --example released ||
    OWN_DEPENDENCIES=1 with_release "$1" cargo build --example released
  mkdir -p "$TOOLS"
  mv "$TARGET/debug/examples/released" "$program"
}
