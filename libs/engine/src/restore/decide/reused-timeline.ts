import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';
import { parseHistory, type Ancestor, type History } from '#postgres/wal/timeline';
import { historyFileName } from '#postgres/wal/wal-name';

import { trustedTimeline, type Site } from './site.js';

/**
 * A server that is promoted without a restore_command cannot ask which timelines there are, and may
 * take the number of one that was undone, or of a clone's. Its WAL then has the names of other WAL,
 * and no recovery can tell them apart.
 */
export async function assertTimelineIsNotReused(
  site: Site,
  histories: ReadonlyMap<number, History>,
): Promise<void> {
  const { pgdata, walDirectory } = site.destination;
  const timeline = trustedTimeline(site);
  const stored = histories.get(timeline ?? 1)?.ancestors.at(-1);
  if (timeline === undefined || !stored) return;

  // The destination is about to be replaced, so a file that it has lost or spoilt is no obstacle.
  const own = await readFile(join(walDirectory, historyFileName(timeline)), 'utf8')
    .then((text) => parseHistory(timeline, text).ancestors.at(-1))
    .catch(() => undefined);
  if (!own || (own.timeline === stored.timeline && own.until === stored.until)) return;

  throw new PgmusterError(
    'WAL_CONFLICT',
    `there are two timelines ${timeline}: the destination's ${describeFork(own)}, and the repository's ${describeFork(stored)}`,
    {
      facts: { pgdata, timeline },
      hint:
        'Nothing was changed. The server was promoted without a restore_command, and took a number that was in use. Its commits since then are only in this directory. ' +
        `To keep them, start it, and back it up into a new repository. To do without them, move the directory away, and restore with --recovery-target-timeline ${own.timeline}.`,
    },
  );
}

function describeFork({ timeline, until }: Ancestor): string {
  return `forked from ${timeline} at ${formatLsn(until)}`;
}
