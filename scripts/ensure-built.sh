#!/bin/sh
# Installs and builds whatever this checkout lacks. Needs only Node 20 or later and npm.
set -eu
cd "$(dirname "$0")/.."

wanted=$(cksum <package-lock.json)
if [ "$(cat node_modules/.installed 2>/dev/null)" != "$wanted" ]; then
  echo "Installing dependencies..." >&2
  # Engine warnings are about the system's Node; everything runs on the Node 24 installed here.
  # The first three undo what an outer npm, which runs this as "prepare", may pass down.
  npm ci --no-global --prefix "$PWD" --no-dry-run \
    --include=dev --include=optional --ignore-scripts --no-audit --no-fund --loglevel=error >&2
  echo "$wanted" >node_modules/.installed
fi

if [ ! -f dist/.built ] ||
  [ -n "$(find apps libs sandbox demo bench torture packaging package*.json tsconfig*.json rolldown.config.ts -newer dist/.built | head -n 1)" ]; then
  echo "Building..." >&2
  rm -rf dist
  sh bin/node24 node_modules/@nestjs/cli/bin/nest.js build >&2
  for config in libs/*/asconfig.json; do
    sh bin/node24 node_modules/assemblyscript/bin/asc.js --config "$config" >&2
  done
  sh bin/node24 node_modules/rolldown/bin/cli.mjs -c --logLevel warn >/dev/null
  sh bin/node24 dist/apps/cli/src/reference/write-pages.js
  sh bin/node24 dist/apps/api/src/print-openapi.js >dist/openapi.json
  sh bin/node24 node_modules/openapi-typescript/bin/cli.js dist/openapi.json --empty-objects-unknown \
    --default-non-nullable=false -o dist/openapi.d.ts >/dev/null
  sh bin/node24 node_modules/vite/bin/vite.js build apps/dashboard --logLevel warn >&2
  touch dist/.built
fi
