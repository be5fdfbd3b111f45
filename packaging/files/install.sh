#!/bin/sh
# Installs or upgrades @NAME@ from this unpacked archive: ./install [PREFIX], by default /usr/local.
set -eu
umask 022
here=$(cd "$(dirname "$0")" && pwd -P)
prefix=${1:-/usr/local}

refuse() {
  printf 'ERROR: %s [INVALID_ARGUMENT]\nHINT: %s\n' "$1" "$2" >&2
  exit 12
}
case $#:$prefix in
[01]:/*) ;;
*) refuse "install takes one absolute path" "Run it as: ./install /usr/local" ;;
esac
home=$prefix/lib/@NAME@
if [ -e "$home/packaged" ]; then
  refuse "\"$prefix\" holds a package, or an unpacked archive" "Upgrade that as it was installed, or give another prefix."
fi
if ! mkdir -p "$prefix/bin" "$home" "$prefix/lib/systemd/system" || [ ! -w "$home" ]; then
  refuse "this user cannot write to \"$prefix\"" "Run it as root, or give a prefix of your own."
fi

sh "$here/lib/@NAME@/builds" copy "$home" "$here/lib/@NAME@/packaged"

# By a rename, since PostgreSQL may call it at any moment.
cp "$here/bin/@NAME@" "$prefix/bin/.@NAME@.new"
chmod 755 "$prefix/bin/.@NAME@.new"
sync "$prefix/bin/.@NAME@.new"
mv -f "$prefix/bin/.@NAME@.new" "$prefix/bin/@NAME@"

# File by file, since a folder such as share/man may be a link there.
(cd "$here" && find share -type f) | while IFS= read -r file; do
  install -D -m 644 "$here/$file" "$prefix/$file"
done

while IFS= read -r line; do
  case $line in
  ExecStart=/usr/bin/@NAME@*) printf 'ExecStart="%s"%s\n' "$prefix/bin/@NAME@" "${line#*/bin/@NAME@}" ;;
  *) printf '%s\n' "$line" ;;
  esac
done <"$here/lib/systemd/system/@UNIT@" >"$prefix/lib/systemd/system/@UNIT@"

echo "Installed @NAME@ @VERSION@ as $prefix/bin/@NAME@"
