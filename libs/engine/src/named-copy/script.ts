import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open, rm, stat } from 'node:fs/promises';
import { delimiter, join } from 'node:path';

import { PgmusterError, hasErrno, type Facts } from '#common/errors';
import { handOverTo, makeDirectory, replaceFile } from '#common/files';
import { SECOND, formatDuration } from '#common/units';
import type { ConnectionSettings } from '#postgres/client/connection-settings';

import type { CopyHome } from './generations.js';
import { bareEnvironment } from './serving.js';

/** A shell script from the agent's file. */
export interface CopyScript {
  readonly text: string;
  /** In seconds. */
  readonly timeout: number;
}

/** In the copy's directory: what the last script has printed. That may be rows, so it stays on the host. */
const SCRIPT_LOG = 'script.log';

/** In the new generation, while the script runs: its home and its temporary directory. */
const SCRIPT_HOME = 'pgmuster_script';

/**
 * Runs in the data directory, which has the socket. A socket's path must be short, so PGHOST leads
 * there through this shell. Descriptor 3 ends when the agent does, and the script is then killed.
 */
const WRAPPER = `
  export PGHOST=/proc/$$/cwd
  { read -r _ <&3; kill -s KILL 0; } &
  (cd "$HOME" && exec sh -ec "$1" 3<&-)
  status=$?
  kill $! && wait $! 2>/dev/null
  exit $status
`;

/** Runs the script against the isolated server in `pgdata`, and ends all that it has started. */
export async function runScript(
  home: CopyHome,
  pgdata: string,
  { text, timeout }: CopyScript,
  { port, username, dbname }: ConnectionSettings,
  signal: AbortSignal,
): Promise<void> {
  const owner = handOverTo(await stat(pgdata));
  const own = join(pgdata, SCRIPT_HOME);
  await makeDirectory(own, 0o700, owner);
  // By default psql goes on after a statement has failed, and exits with 0.
  await replaceFile(join(own, '.psqlrc'), '\\set ON_ERROR_STOP on\n', { owner });
  await rm(scriptLogOf(home), { force: true });
  await using output = await open(scriptLogOf(home), 'wx', 0o600);
  if (owner) await output.chown(owner.uid, owner.gid);

  const bare = bareEnvironment();
  signal.throwIfAborted();
  const child = spawn('sh', ['-c', WRAPPER, 'pgmuster-script', text], {
    ...owner,
    cwd: pgdata,
    env: {
      ...bare,
      PATH: [home.pgBin, bare['PATH']].filter(Boolean).join(delimiter),
      HOME: own,
      TMPDIR: own,
      PSQLRC: join(own, '.psqlrc'),
      PGDATA: pgdata,
      PGPORT: String(port),
      PGUSER: username,
      PGDATABASE: dbname,
    },
    detached: true,
    stdio: ['ignore', output.fd, output.fd, 'pipe'],
  });

  const late = AbortSignal.timeout(timeout * SECOND);
  try {
    const ended = await once(child, 'exit', { signal: AbortSignal.any([signal, late]) });
    const [exitCode, killedBy] = ended as [number | null, string | null];
    if (exitCode === null) throw scriptFailed(home, `was killed by ${killedBy}`);
    if (exitCode !== 0) throw scriptFailed(home, `exited with ${exitCode}`, { exitCode });
    if (signalGroup(child.pid!, 0)) {
      const advice = 'Have it wait for each command that it starts';
      throw scriptFailed(home, 'ended while its commands were still at work', {}, advice);
    }
  } catch (error) {
    signal.throwIfAborted();
    if (!late.aborted) throw error;
    throw scriptFailed(home, `did not end within ${formatDuration(timeout * SECOND)}`, { timeout });
  } finally {
    if (child.pid !== undefined) signalGroup(child.pid, 'SIGKILL');
    child.stdio[3]?.destroy();
  }
  await rm(own, { recursive: true, force: true, maxRetries: 5 });
}

/** Returns whether the group has any process. */
function signalGroup(leader: number, signal: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(-leader, signal);
  } catch (error) {
    if (!hasErrno(error, 'ESRCH')) throw error;
    return false;
  }
}

function scriptLogOf({ directory }: CopyHome): string {
  return join(directory, SCRIPT_LOG);
}

export function scriptFailed(
  home: CopyHome,
  problem: string,
  facts: Facts = {},
  advice = 'Mend the script',
): PgmusterError {
  return new PgmusterError('SCRIPT_FAILED', `the copy's script ${problem}`, {
    facts: { ...facts, output: scriptLogOf(home) },
    hint: `The copy is as it was. What the script printed is in "${scriptLogOf(home)}" on the agent's host. ${advice}, and refresh the copy again.`,
  });
}
