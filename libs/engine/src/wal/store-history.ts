import { PgmusterError, hasCode } from '#common/errors';
import type { Replication } from '#postgres/client/replication';
import { parseHistory, type History } from '#postgres/wal/timeline';
import { historyFileName } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';

/** Stores the history files of a server's timeline, oldest first. They must go before any of their WAL. */
export async function storeHistory(
  { repository }: Operation,
  link: Replication,
  timeline: number,
): Promise<History> {
  if (timeline === 1) return { timeline, ancestors: [] };
  const history = parseHistory(timeline, await link.history(timeline));
  const stored = await repository.wal.histories();

  for (const { timeline: one } of [...history.ancestors, history]) {
    if (one === 1 || (one !== timeline && stored.has(one))) continue;
    const text = await link.history(one).catch((error: unknown) => {
      // A server that was cloned later need not have the files of its ancestors.
      if (one === timeline || !hasCode(error, 'QUERY_FAILED')) throw error;
    });
    // With a restore point's name in another encoding, only the archiver has the exact bytes.
    if (text === undefined || (text.includes('\uFFFD') && stored.has(one))) continue;
    if (text.includes('\uFFFD')) {
      throw new PgmusterError(
        'CLUSTER_NOT_READY',
        `${historyFileName(one)} has yet to be archived`,
        {
          hint: 'The stream begins when the archiver has stored it.',
        },
      );
    }
    await repository.wal.archive(
      { name: historyFileName(one), bytes: Buffer.from(text), writtenAt: Date.now() },
      true,
    );
  }
  return history;
}
