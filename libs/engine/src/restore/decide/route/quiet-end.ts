/** Whether the state at the end of the available WAL is also the state at a later time. */
import { hostname } from 'node:os';

import type { DataBackup } from '#catalog/backup-record';
import { sourcesOn, type Catalog } from '#catalog/catalog';
import { CLOCK_SLACK } from '#catalog/restore-candidates';
import { finishedAt } from '#postgres/wal/archive-status';

import type { Operation } from '../../../operation.js';
import type { WalReplay } from '../../../wal/follow-wal.js';
import { isArchived, readWalSource, writtenAt, type WalSource } from '../../../wal/wal-source.js';

/** What is known of the place where a replay has ended, without having met a commit after the target. */
export interface WalEnd {
  /** The WAL goes on beyond a place that recovery cannot pass. */
  readonly isGap: boolean;
  /** It has ended in the pg_wal of the cluster that is being replaced. */
  readonly isLastWritten: boolean;
  /** When the server was last at work on the WAL that was replayed. Unset if nothing can be believed. */
  readonly writtenAt: number | undefined;
  /** Someone has seen the cluster's server have no commit beyond this timeline's WAL, at this time. */
  readonly seenWholeAt: number | undefined;
}

/** The time up to which every commit lies in the replayed WAL. */
export function wholeUntil(end: WalEnd, now: number): number {
  if (end.isLastWritten && !end.isGap) return now;
  const times = [end.writtenAt, end.isGap ? undefined : end.seenWholeAt];
  // A stamp from a clock that was ahead proves nothing.
  const credible = times.filter((time) => time !== undefined).filter((t) => t <= now + CLOCK_SLACK);
  return Math.min(now, Math.max(-Infinity, ...credible));
}

/** The time with which a window ends there too, unless that may be only the time of a copying. */
export async function endTimeOf(
  op: Operation,
  catalog: Catalog,
  backup: DataBackup,
  replay: WalReplay,
): Promise<number | undefined> {
  const { segments, outcome, isBroken, last } = replay;
  const final = segments.at(-1);
  if (final?.origin === 'streamed' && !isBroken) {
    return (await readWalSource(op.source, final)).writtenAt;
  }
  // The replay may have ended inside a segment: at damage, or in one that a restore has saved.
  const source = (outcome === 'missing' ? segments : segments.slice(0, -1)).findLast(isArchived);
  if (!source) return undefined;

  const finished = await finishedHere(catalog, source);
  const ranFull = source === final && last!.replayed === last!.end;
  // An archiver that copies full segments is often minutes behind, and each copy has the time of its making.
  if (finished === undefined && op.arclogPath !== undefined && ranFull) return undefined;

  const written = await writtenAt(op.source, source);
  // A window never ends before the backup with which it begins.
  const least = backup.recovery?.at ?? backup.startedAt;
  return Math.max(least, Math.min(written ?? 0, finished ?? Infinity));
}

/** What the backed-up server itself says of a segment, if it is on this host and still knows. */
async function finishedHere(catalog: Catalog, { name }: WalSource): Promise<number | undefined> {
  const [pgdata] = sourcesOn(catalog, hostname());
  return pgdata === undefined ? undefined : finishedAt(pgdata, name);
}
