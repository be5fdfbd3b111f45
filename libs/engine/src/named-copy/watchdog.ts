import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { basename, join } from 'node:path';

import { handOverTo } from '#common/files';

import { RESTORE_LOG } from '../own-files.js';
import { CURRENT, type CopyHome } from './generations.js';
import { bareEnvironment } from './serving.js';

/**
 * Waits for its input to end, which it also does when the agent is killed. Unless it was dismissed
 * or the new generation is current by then, it removes that, and brings the old server back.
 */
const WATCHDOG = `
  next=$1 pg_ctl=$2
  told=$(cat)
  case $told in *dismissed*) exit ;; esac
  old=$(readlink ${CURRENT})
  [ "$old" = "$next" ] && exit

  # A server that is just being started needs this file.
  rm -f "$next/PG_VERSION"
  if kill -s QUIT "$(head -n 1 "$next/postmaster.pid")"; then
    tries=0
    while [ -e "$next/postmaster.pid" ] && [ $((tries += 1)) -le 300 ]; do sleep 0.1; done
  fi
  chmod u+w "$next/pg_tblspc"
  rm -rf "$next" || { sleep 1; rm -rf "$next"; }

  case $told in *switching*) [ -n "$old" ] || exit ;; *) exit ;; esac
  export PGDATA="$PWD/$old"
  cd /
  "$pg_ctl" stop --wait -t 3600 -m fast
  "$pg_ctl" start >>"$PGDATA/${RESTORE_LOG}" 2>&1
`;

export interface Watchdog extends AsyncDisposable {
  /** To be called before the old server is stopped. */
  noteSwitch(): Promise<void>;
}

/**
 * Starts a process that takes an unfinished refresh back if this one is killed. An agent does the
 * same when it starts, but it may not come back for days. Disposing of it dismisses it.
 */
export async function startWatchdog(home: CopyHome, pgdata: string): Promise<Watchdog> {
  const pgCtl = home.pgBin === undefined ? 'pg_ctl' : join(home.pgBin, 'pg_ctl');
  const child = spawn('sh', ['-c', WATCHDOG, 'pgmuster-watchdog', basename(pgdata), pgCtl], {
    ...handOverTo(await stat(home.directory)),
    cwd: home.directory,
    env: bareEnvironment(),
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  await once(child, 'spawn');
  // If somebody has killed it, the refresh goes on without it.
  child.stdin.on('error', () => {});
  const tell = (word: string): Promise<void> =>
    new Promise((resolve) => child.stdin.write(`${word}\n`, () => resolve()));

  return {
    noteSwitch: () => tell('switching'),
    async [Symbol.asyncDispose]() {
      await tell('dismissed');
      child.stdin.end();
    },
  };
}
