#!/bin/sh
# The one path that never changes, and so the one in archive_command and restore_command. It runs
# the build that lib/@NAME@/current names; lib/@NAME@/builds explains why there are several.

# A recovery takes exit codes 1 to 125 for "no such file", so whatever fails here exits with 126.
trap 'exit 126' EXIT

self=$0
if [ -L "$self" ]; then self=$(command -p readlink -f "$self"); fi
case $self in */*) here=${self%/*} ;; *) here=. ;; esac
home=$here/../lib/@NAME@

# The API is in a package of its own.
name=@NAME@
if [ $name = pgmuster-server ]; then
  set -- server "$@"
elif [ "${1-}" = server ] && [ -x "$here/pgmuster-server" ]; then
  shift
  exec "$here/pgmuster-server" "$@"
fi

# A package that was only unpacked has no such file, and runs as it lies.
build=packaged
if [ -f "$home/current" ]; then IFS= read -r build <"$home/current"; fi

if [ -x "$home/$build/bin/pgmuster" ]; then exec "$home/$build/bin/pgmuster" "$@"; fi
echo "ERROR: \"$home/$build\" is missing, or this user cannot read it [NOT_BUILT]" >&2
echo "HINT: Install @NAME@ again." >&2
