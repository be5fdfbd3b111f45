#!/bin/sh
# Installs pgmuster outside the checkout in each way named, and tests what was installed.
# The ways are "global" and "local", from the tarball, and "git", from the last commit.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD
[ $# -gt 0 ] || set -- global local git

# Not TMPDIR, which the postgres user may be unable to enter.
place=$(mktemp -d /tmp/pgmuster-install-XXXXXX)
trap 'rm -rf "$place"' EXIT
chmod 755 "$place"
umask 022

tarball=$place/$(npm pack --silent --pack-destination "$place")
install() { SCARF_ANALYTICS=false npm install --prefer-offline --no-audit --no-fund --loglevel=error "$@"; }

for way; do
  echo "Installing: $way" >&2
  mkdir "$place/$way"
  cd "$place/$way"
  executable=$PWD/node_modules/.bin/pgmuster
  case $way in
  global) install --global --ignore-scripts --prefix "$PWD" "$tarball"; executable=$PWD/bin/pgmuster ;;
  local) install --ignore-scripts --prefix "$PWD" "$tarball" ;;
  git) install --prefix "$PWD" "git+file://$checkout" ;;
  *) echo "The ways are global, local and git." >&2 && exit 2 ;;
  esac

  cd "$checkout"
  PGMUSTER_INSTALLED=$executable sh bin/node24 node_modules/vitest/vitest.mjs run --mode install test/release
  rm -rf "${place:?}/$way"
done
