#!/bin/sh
# Builds the packages and tests them: "unpacked" in temporary folders, and "system" by installing
# the .deb files on this machine, as root, and purging them again. Without an argument, the first.
set -eu
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- unpacked

for part; do
  shift
  case $part in
  unpacked) ;;
  system) export PGMUSTER_MAY_CHANGE_SYSTEM=1 ;;
  *) echo "The parts are unpacked and system." >&2 && exit 2 ;;
  esac
  set -- "$@" "test/packages/$part"
done

PGMUSTER_PACKAGES=$(mktemp -d)
export PGMUSTER_PACKAGES
trap 'rm -rf "$PGMUSTER_PACKAGES"' EXIT

npm run --silent package -- --fast --output "$PGMUSTER_PACKAGES"
sh bin/node24 node_modules/vitest/vitest.mjs run --mode install "$@"
