import { join } from 'node:path';

import { historyIn, parseHistory, type History } from '#postgres/wal/timeline';
import { historyFileName } from '#postgres/wal/wal-name';
import type { WalFile } from '#repository/wal/wal-object';

import type { Operation } from '../operation.js';
import { readLooseWal } from '../wal/wal-source.js';

function historyFile(pgdata: string, timeline: number): Promise<WalFile | undefined> {
  const name = historyFileName(timeline);
  return readLooseWal(name, join(pgdata, 'pg_wal', name));
}

/** The history of the timeline that the server is on. */
export async function readServerHistory(
  op: Operation,
  pgdata: string,
  timeline: number,
): Promise<History> {
  const file = await historyFile(pgdata, timeline);
  if (file) return parseHistory(timeline, file.bytes.toString());
  return historyIn(await op.repository.wal.histories(), timeline);
}

/** Also stores it: a restore needs it, and the server may have archived it before we came. */
export async function storeServerHistory(
  op: Operation,
  pgdata: string,
  timeline: number,
): Promise<History> {
  const file = await historyFile(pgdata, timeline);
  if (file) await op.repository.wal.archive(file, false);
  return readServerHistory(op, pgdata, timeline);
}
