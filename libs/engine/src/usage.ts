import { ownTimes, type BackupMode, type BackupStatus } from '#catalog/backup-record';
import { addSpaces, dayOf, withTotal, type Space, type Total } from '#catalog/space';
import { messageOf } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { sum } from '#common/units';
import { assertSameCluster, haveSameKey } from '#repository/copying/kinship';
import { requireDescription } from '#repository/lost-repository';
import { Repository } from '#repository/repository';
import {
  measureFolders,
  measureRemainder,
  revisionsIn,
  spaceOf,
  walByDay,
  type Remainder,
  type Revisions,
} from '#repository/space/measure';
import {
  EMPTY_INDEX,
  readSizeIndex,
  writeSizeIndex,
  type SizeIndex,
} from '#repository/space/size-index';

import type { Operation } from './operation.js';

/** So many folders may be new to the stored index before it is written again. */
const MAX_UNINDEXED = 8;

export interface Usage extends Space, Total {
  readonly mirrorBytes: number;
  /** Those that have objects of their own, newest first. An ARCH has none but its server logs. */
  readonly backups: readonly BackupUsage[];
  /** What was stored on each day and is still kept, oldest first. */
  readonly days: readonly DayUsage[];
  readonly mirrors: ReadonlyArray<Space & Total & { readonly address: string }>;
}

export interface BackupUsage {
  readonly id: string;
  readonly mode: BackupMode;
  readonly status: BackupStatus;
  readonly startedAt: string;
  readonly bytes: number;
}

export interface DayUsage {
  readonly day: string;
  readonly backupBytes: number;
  readonly walBytes: number;
}

export interface UsageRequest {
  /** The addresses of mirrors to measure too. */
  readonly mirrors: readonly string[];
  /** List every object, whatever the index says. */
  readonly recheck: boolean;
}

/** What a repository and its mirrors take. */
export async function measureUsage(op: Operation, request: UsageRequest): Promise<Usage> {
  const spaces: Space[] = [];
  const backups: BackupUsage[] = [];
  const wal: Array<[string, number]> = [];
  for (const repository of [op.repository, ...op.otherGenerations()]) {
    const records = (await repository.records.load()).backups;
    const revisions = new Map(records.map(({ id, revision }) => [id, revision]));
    const [index, remainder] = await measure(op, repository, revisions, request);
    spaces.push(spaceOf(index, remainder));
    wal.push(...walByDay(index, remainder));
    for (const record of records.filter(({ id }) => index.backups.has(id))) {
      const { id, mode, status } = record;
      const startedAt = formatIsoTime(ownTimes(record).startedAt);
      backups.push({ id, mode, status, startedAt, bytes: index.backups.get(id)!.bytes });
    }
  }
  backups.sort((a, b) => b.startedAt.localeCompare(a.startedAt));

  const mirrors = [];
  for (const address of request.mirrors) {
    const mirror = await openMirrorAt(op, address);
    const parts: Space[] = [];
    for (const one of [mirror, ...mirror.others()]) {
      parts.push(spaceOf(...(await measure(op, one, await revisionsIn(one), request))));
    }
    mirrors.push({ address: mirror.address, ...withTotal(addSpaces(parts)) });
  }

  return {
    ...withTotal(addSpaces(spaces)),
    mirrorBytes: sum(mirrors, ({ totalBytes }) => totalBytes),
    backups,
    days: daysOf(backups, wal),
    mirrors,
  };
}

async function measure(
  { log }: Operation,
  repository: Repository,
  revisions: Revisions,
  { recheck }: UsageRequest,
): Promise<[SizeIndex, Remainder]> {
  const { isSealed, isPast } = repository;
  const stored = isSealed ? EMPTY_INDEX : await readSizeIndex(repository);
  const index = await measureFolders(repository, recheck ? EMPTY_INDEX : stored, revisions);

  const isDue = (recheck && stored !== EMPTY_INDEX) || unindexed(index, stored) >= MAX_UNINDEXED;
  if (isDue && !isSealed && !isPast) {
    // Whoever may only read gets the same figures, by more listings.
    await writeSizeIndex(repository, index).catch((error: unknown) =>
      log('notice', `the sizes are not kept for the next run: ${messageOf(error)}`),
    );
  }
  return [index, await measureRemainder(repository)];
}

/** How many folders the next run would have to list, for want of an index that is up to date. */
function unindexed(index: SizeIndex, stored: SizeIndex): number {
  const backups = [...index.backups].filter(
    ([id, { revision }]) => stored.backups.get(id)?.revision !== revision,
  );
  const wal = [...index.wal].filter(
    ([name, { segments }]) => stored.wal.get(name)?.segments !== segments,
  );
  return backups.length + wal.length;
}

/** Sizes need no key, so a mirror that has another one is measured sealed. */
async function openMirrorAt(op: Operation, address: string): Promise<Repository> {
  const store = op.openStore(address);
  const description = await requireDescription(store);
  const { root } = op.repository;
  const source = { ...root.description!, store: root.store };
  const found = { ...description, store };
  assertSameCluster(source, found);
  return (await haveSameKey(source, found))
    ? Repository.described(store, description, root.cipher, root.isSealed)
    : Repository.described(store, description, undefined, true);
}

function daysOf(backups: readonly BackupUsage[], wal: Array<[string, number]>): DayUsage[] {
  const backupsOn = Map.groupBy(backups, ({ startedAt }) => dayOf(Date.parse(startedAt)));
  const walOn = Map.groupBy(wal, ([day]) => day);
  return [...new Set([...backupsOn.keys(), ...walOn.keys()])].sort().map((day) => ({
    day,
    backupBytes: sum(backupsOn.get(day) ?? [], ({ bytes }) => bytes),
    walBytes: sum(walOn.get(day) ?? [], ([, bytes]) => bytes),
  }));
}
