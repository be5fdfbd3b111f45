#!/bin/sh
# Switches an installation from one build to the next in a single step.
#
# A package manager replaces the files in "packaged" one by one and then deletes the old ones, while
# PostgreSQL goes on calling pgmuster and a running agent goes on loading its parts. So nothing runs
# from there. Each installation gets a folder "build-*" that no package owns, and the file "current"
# names the one in which new commands start.
#
#   builds link HOME          make HOME/packaged the current build, with hard links
#   builds copy HOME SOURCE   make a copy of SOURCE the current build
#   builds remove HOME        remove every build
set -eu
umask 022
action=${1:?}
home=${2:?}

# Every pgmuster process has its build's folder in its command line. The pattern must not be in grep's.
is_in_use() { printf '/%s/\n' "${1##*/}" | grep -qsaF -f - /proc/[0-9]*/cmdline; }

if [ "$action" = remove ]; then
  rm -f "$home/current" "$home/current.new"
  rm -rf "$home"/build-*
  exit
fi

previous=$(cat "$home/current" 2>/dev/null || true)
build=$(mktemp -d "$home/build-@VERSION@-XXXXXX")
trap 'rm -rf "$build"' EXIT
case $action in
link) cp -al "$home/packaged/." "$build" 2>/dev/null || cp -a --remove-destination "$home/packaged/." "$build" ;;
copy)
  cp -R "${3:?}/." "$build"
  chmod -R a+rX,go-w "$build"
  ;;
*) echo "The actions are link, copy and remove." >&2 && exit 2 ;;
esac

# A build that cannot run on this host must not take the place of one that can.
if ! "$build/bin/pgmuster" --version >/dev/null; then
  echo "ERROR: @NAME@ @VERSION@ does not run on this host, and has not been switched to" >&2
  exit 1
fi

echo "${build##*/}" >"$home/current.new"
sync -f "$home/current.new"
trap - EXIT
mv -f "$home/current.new" "$home/current"
sync "$home"

# The previous build stays even if it looks idle: a command may have just read its name.
for old in "$home"/build-*; do
  if [ "$old" = "$build" ]; then continue; fi
  if [ "${old##*/}" = "$previous" ] || is_in_use "$old"; then
    sh "$build/bin/node24" "${0%/*}/share-files.cjs" "$old" "$build" || true
  else
    rm -rf "$old"
  fi
done
