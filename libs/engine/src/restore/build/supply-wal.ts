import { chown, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { mapConcurrently } from '#common/concurrency';
import { makeDirectory, replaceFile, type Owner } from '#common/files';
import { freeNow } from '#common/memory';
import { quoteCommandWord } from '#postgres/conf/conf-file';
import { ARCHIVE_STATUS } from '#postgres/wal/archive-status';
import { segmentName, segmentNumberOf } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { describeExpected } from '../../wal/expected-segments.js';
import { quoteCommand } from '../../wal/server-command.js';
import { Spool } from '../../wal/spool.js';
import { isArchived, type WalSource } from '../../wal/wal-source.js';
import { endsDowntime, type FullPlan } from '../decide/full-plan.js';
import type { RestorePlan } from '../decide/plan.js';
import type { FileAccess } from './file-access.js';

/** Puts real files of the WAL that the recovery needs from the repository into the archive directory. */
export async function copyWalToArchive(
  op: Operation,
  { inventory, replay }: RestorePlan,
  owner: Owner | undefined,
): Promise<void> {
  const directory = op.arclogPath!;
  await makeDirectory(directory, 0o700, owner);

  const stored = [...inventory.historyFiles(), ...replay.segments].filter(
    (source) => source.origin === 'archived' && isArchived(source),
  );
  await op.pool.map(stored, op.signal, (source) =>
    op.pool.run('placeWalFile', { source, path: join(directory, source.name), mode: 0o600, owner }),
  );
}

/** Arranges for the recovery to find its WAL, and returns its restore_command. */
export async function supplyWal(
  op: Operation,
  plan: FullPlan,
  locate: (source: WalSource) => WalSource,
  access: FileAccess,
): Promise<string> {
  const { supply } = plan;
  const sources = [...plan.inventory.historyFiles(), ...plan.replay.segments].map(locate);

  const unarchived = sources.filter((source) => !isArchived(source));
  await placeInPgWal(op, plan, supply.by === 'copies' ? sources : unarchived, access);
  await placeForkStubs(op, plan, locate, access);
  if (supply.by !== 'archive-get') {
    return supply.by === 'cp' ? `cp ${quoteCommandWord(op.arclogPath!)}/%f %p` : 'exit 1';
  }

  const relied = plan.replay.segments
    .map(locate)
    .filter(isArchived)
    .map(({ name }) => name);
  await leaveFetched(op, plan, relied, access);
  if (endsDowntime(plan)) await leavePlanned(op, plan, sources, access);
  const expected = describeExpected(relied, op.repository.cluster.walSegmentSize);
  const words = [...supply.words, ...(expected ? [`--expect=${expected}`] : [])];
  return `${quoteCommand(words)} %f %p`;
}

/** A replay of more segments than this is served by the prefetcher, which is faster once it has started. */
const MAX_PLANNED = 8;

/** Spares a short recovery the start of a process for each file, which takes longer than its replay. */
async function leavePlanned(
  op: Operation,
  { destination, replay }: RestorePlan,
  sources: readonly WalSource[],
  access: FileAccess,
): Promise<void> {
  const spool = new Spool(destination.pgdata);
  await makeDirectory(spool.path, 0o700, access.owner);
  const room = Math.min(MAX_PLANNED, await spool.yieldRoom(op.source.cluster.walSegmentSize));
  if (replay.segments.length > room) return;

  // An unfinished segment is found in pg_wal, once the archive has been asked for the whole one.
  const whole = sources.filter(
    (source) => isArchived(source) || (source.origin === 'saved' && !source.partial),
  );
  await op.pool.map(whole, op.signal, (source) =>
    op.pool.run('placeWalFile', { source, path: spool.plannedPath(source.name), ...access }),
  );
}

/** Spares the recovery fetching again what the plan has. Nothing rests on these copies. */
async function leaveFetched(
  { repository }: Operation,
  plan: RestorePlan,
  names: readonly string[],
  { owner }: FileAccess,
): Promise<void> {
  if (!repository.remote?.hasStash) return;
  const spool = new Spool(plan.destination.pgdata);
  await makeDirectory(spool.path, 0o700, owner);

  await mapConcurrently(names, 4, async (name) => {
    const object = await repository.wal.fetched(name);
    if (!object) return;
    const path = spool.storedPath(name);
    await writeFile(path, object, { mode: 0o600 });
    if (owner) await chown(path, owner.uid, owner.gid);
    freeNow(object);
  }).catch(() => rm(spool.path, { recursive: true, force: true }));
}

/**
 * A recovery reads the segment of a fork under the new timeline's name. But it looks for the
 * transactions that were prepared there under the old name, in pg_wal alone, and fails without it.
 */
export async function placeForkStubs(
  op: Operation,
  { history, replay, chain, destination }: RestorePlan,
  locate: (source: WalSource) => WalSource,
  access: FileAccess,
): Promise<void> {
  const size = op.repository.cluster.walSegmentSize;
  const { start } = chain[0]!.wal;

  for (const { timeline, until } of history.ancestors) {
    const number = segmentNumberOf(until, size);
    const cutAt = Number(until % BigInt(size));
    const source = replay.segments[number - segmentNumberOf(start, size)];
    if (!source || until <= start || cutAt === 0) continue;

    const name = segmentName({ timeline, number }, size);
    const path = join(destination.pgdata, 'pg_wal', name);
    await op.pool.run('placeWalFile', { source: locate(source), path, cutAt, ...access });
    await replaceFile(join(destination.pgdata, ARCHIVE_STATUS, `${name}.done`), '', access);
  }
}

export async function placeInPgWal(
  op: Operation,
  plan: RestorePlan,
  sources: readonly WalSource[],
  access: FileAccess,
): Promise<void> {
  const { pgdata } = plan.destination;
  await op.pool.map(sources, op.signal, async (source) => {
    const { name } = source;
    await op.pool.run('placeWalFile', { source, path: join(pgdata, 'pg_wal', name), ...access });

    // The restored server must not archive these a second time.
    if (isArchived(source) || name !== plan.replay.segments.at(-1)!.name) {
      await replaceFile(join(pgdata, ARCHIVE_STATUS, `${name}.done`), '', access);
    }
  });
}
