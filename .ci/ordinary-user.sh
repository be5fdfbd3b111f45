# shellcheck shell=bash
# For .ci/run, as root: a new account without rights, which has a fresh clone of the last commit.

# Makes the account, with its home in the folder $1, which everybody must be able to enter.
add_ordinary_user() {
  local place=$1
  ordinary_user=pgmuster-ci-$$
  ordinary_home=$place/home
  useradd --user-group --no-create-home --home-dir "$ordinary_home" --shell /bin/sh "$ordinary_user"

  # The mode is that of many homes: no other user, such as postgres, can read the clone.
  install -d -m 700 "$ordinary_home"
  # Under sudo, this checkout is another user's.
  printf '[safe]\ndirectory = *\n[advice]\ndetachedHead = false\n' >"$place/gitconfig"
  GIT_CONFIG_GLOBAL=$place/gitconfig git clone --quiet --no-local . "$ordinary_home/pgmuster"
  # Root has just downloaded the same packages, and npm checks each against the lock all the same.
  printf 'registry=%s\nprefer-offline=true\n' "$(npm config get registry)" >"$ordinary_home/.npmrc"
  local downloads
  downloads=$(npm config get cache)/_cacache
  if [ -d "$downloads" ]; then mkdir "$ordinary_home/.npm" && cp -R "$downloads" "$ordinary_home/.npm"; fi
  chown -R "$ordinary_user:" "$ordinary_home"

  ordinary_path=
  local folder folders
  IFS=: read -ra folders <<<"$PATH"
  for folder in "${folders[@]}"; do
    if as_ordinary_user /usr/bin/test -x "$folder"; then ordinary_path+=${ordinary_path:+:}$folder; fi
  done

  # A Node that lies under /root is out of the account's reach, so it gets a copy, and one of npm.
  if [ "$(as_ordinary_user /bin/sh -c 'node --version && npm --version' 2>&1)" != "$(node --version && npm --version)" ]; then
    install -D "$(node -p process.execPath)" "$place/node/bin/node"
    cp -r "$(dirname "$(npm exec --call 'printenv npm_execpath')")/.." "$place/node/npm"
    ln -s ../npm/bin/npm-cli.js "$place/node/bin/npm"
    chmod -R a+rX "$place/node"
    ordinary_path=$place/node/bin:$ordinary_path
  fi
}

# Runs a command in the clone. Of root's variables it gets only those that say how to reach a registry.
as_ordinary_user() {
  local name variables=(HOME="$ordinary_home" USER="$ordinary_user" SHELL=/bin/sh PATH="$ordinary_path")
  for name in CI LANG NODE_EXTRA_CA_CERTS SSL_CERT_{FILE,DIR} {http,https,no}_proxy {HTTP,HTTPS,NO}_PROXY; do
    if [ -n "${!name-}" ]; then variables+=("$name=${!name}"); fi
  done
  setpriv --reuid "$ordinary_user" --regid "$ordinary_user" --init-groups \
    env --ignore-environment --chdir "$ordinary_home/pgmuster" "${variables[@]}" "$@"
}

remove_ordinary_user() {
  if [ -n "${ordinary_user-}" ]; then userdel "$ordinary_user"; fi
}
