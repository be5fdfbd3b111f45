import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { resolveLinks } from '#common/files';
import { listProcesses } from '#common/process-list';
import { SECOND } from '#common/units';
import type { PatroniView } from '#patroni/view';
import { stopServer } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import { memberServer } from './member-files.js';
import type { StepContext } from './step.js';

export const MAX_ROUNDS = 5;

/** On a busy host Patroni takes seconds from deciding on a start or a rewind to its process. */
const SHORTEST_WATCH = 5 * SECOND;

/** In milliseconds: Patroni has looked at its server at least once within this. */
export function loopTime({ config }: PatroniView): number {
  return (Number(config['loop_wait'] ?? 10) + 1) * SECOND;
}

/**
 * Stops a replica, and says whether it has stayed so. Even in a pause, a Patroni that means to check
 * its server for a rewind starts it again, or runs pg_rewind on it, and so does one that
 * looks while it shuts down. One that has let it be for a whole
 * loop goes on doing so.
 */
export async function stopForGood(
  context: StepContext,
  pgdata: string,
  view: PatroniView,
): Promise<boolean> {
  const { signal } = context.op;
  const loop = loopTime(view);

  for (let round = 1; round <= MAX_ROUNDS; round++) {
    while (await isBeingRewound(pgdata)) await sleep(SECOND, undefined, { signal });
    await stopServer(await memberServer(context, pgdata), 'fast', signal);

    let isQuiet = true;
    for (const end = Date.now() + Math.max(loop, SHORTEST_WATCH); isQuiet && Date.now() < end;) {
      await sleep(100, undefined, { signal });
      isQuiet = !(await isInUse(pgdata));
    }
    if (isQuiet) return true;
    // It makes its check once the server runs.
    await sleep(2 * loop, undefined, { signal });
  }
  return false;
}

export async function isInUse(pgdata: string): Promise<boolean> {
  return (await runningPostmaster(pgdata)) !== undefined || isBeingRewound(pgdata);
}

async function isBeingRewound(pgdata: string): Promise<boolean> {
  for (const { executable, argv } of await listProcesses()) {
    if (basename(executable) !== 'pg_rewind') continue;
    const target = argv[argv.indexOf('-D') + 1]!;
    if ((await resolveLinks(target).catch(() => target)) === pgdata) return true;
  }
  return false;
}
