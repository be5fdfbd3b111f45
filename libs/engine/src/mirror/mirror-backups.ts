import * as v from 'valibot';

import { hasWalRange, isUsable, nameOf, type BackupRecord } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { planMirror } from '#catalog/mirror-plan';
import { loadAhead, mapConcurrently } from '#common/concurrency';
import { corruptData, hasCode } from '#common/errors';
import { DAY, sum } from '#common/units';
import { copyBackupObjects } from '#repository/copying/copy-backup';
import { assertSameWal } from '#repository/copying/same-wal';
import { readDerived } from '#repository/derived';
import { BACKUPS_PREFIX, MIRRORED_BACKUPS_KEY, manifestKey, recordKey } from '#repository/layout';
import type { LeaseRequest } from '#repository/leases/leases';
import { extendLocks } from '#repository/object-lock/extend-locks';
import { listCatalog, type CatalogListing } from '#repository/records/catalog-listing';
import { isUnlabelled } from '#repository/records/outline';
import { latestOf } from '#repository/records/records';
import type { History } from '#postgres/wal/timeline';

import { BACKUP_LEASE } from '../retention/leftovers.js';
import { streamedBackupEnds } from '../wal/backup-ends.js';
import { segmentsOfBackup } from '../wal/backup-segments.js';
import { copyJournal, copySealed, copySettings, noteProgress } from './mirror-documents.js';
import { copyWalFiles, mirrorWal } from './mirror-wal.js';
import { digestOf, type Pass } from './pass.js';

/** It keeps out whoever would clear packs away that have no record yet. */
const MIRROR_LEASE: LeaseRequest = { ...BACKUP_LEASE, operation: 'mirror' };

const BACKUPS_AHEAD = 5;
/** How many backups that await their end or their validation are watched for changes. */
const WATCHED = 20;
/** For so long, a record of which nothing can be read is taken to change for the better. */
const UNSETTLED = 2 * DAY;

const StateSchema = v.object({
  source: v.string(),
  /** The source's catalog is listed from this name on, and had this digest when all had been copied. */
  after: v.string(),
  digest: v.nullable(v.string()),
  copied: v.array(v.string()),
});

/** Brings the mirror up to date: the WAL, and then each backup, its record last. `expect` hears of the bytes to come. */
export async function mirrorBackups(outer: Pass, expect: (bytes: number) => void): Promise<void> {
  const { from, to } = outer;
  const source = digestOf(from.address);
  const stored = await readDerived(to, MIRRORED_BACKUPS_KEY, StateSchema);
  const state = stored?.source === source && !outer.recheck ? stored : undefined;
  const digestAfter = (listing: CatalogListing, after: string): string =>
    digestOf([...listing].filter(([name]) => name > after));
  if (
    state &&
    state.digest ===
      digestAfter(await listCatalog(from.store, '', state.after || undefined), state.after)
  ) {
    return mirrorWal(outer);
  }

  await using lease = outer.isDry ? undefined : await to.leases.acquire(MIRROR_LEASE);
  const stop = new AbortController();
  const pass = {
    ...outer,
    signal: AbortSignal.any([outer.signal, stop.signal, ...(lease ? [lease.lost] : [])]),
  };
  const listing = await listCatalog(from.store);
  const [ours, theirs] = await Promise.all([from.records.load(), to.records.load()]);
  const copied = new Set(state?.copied);
  const plan = planMirror(ours, theirs, (id) => copied.has(id) || theirs.unreadable.includes(id));
  const copies = [...new Set([...plan.copies, ...(await unsettled(pass, ours, theirs))])];
  for (const id of ours.unreadable.filter((one) => !theirs.get(one))) {
    pass.problems.push(`the record of backup ${id} cannot be read`);
  }

  if (pass.isDry) {
    for (const { id } of copies) pass.backups.push(id);
    return await mirrorWal(pass);
  }

  if (!stored) await copySettings(pass);
  if (copies.length > 0) await to.store.discardUnfinished(BACKUPS_PREFIX, Infinity);
  expect(sum(copies, ({ sizes }) => sizes.stored));
  await mirrorWal(pass, copies.length > 0);
  const problems = pass.problems.length;
  await copyBackups(pass, copies, ours, theirs).finally(() => stop.abort());
  for (const backup of plan.updates) await update(outer, backup, theirs.get(backup.id)!);
  await copyJournal(outer);
  await extendLocks(to, pass.log);
  await to.records.saveCache();

  const open = ours.backups.filter(({ status }) => status === 'RUNNING' || status === 'DONE');
  const ids = (some: readonly BackupRecord[]): string[] => some.map(({ id }) => id).sort();
  const after = from.capabilities.partialListing
    ? ([...ids(open).slice(-WATCHED), ...ids(ours.backups).slice(-1)].sort()[0] ?? '')
    : '';
  const isDone = pass.problems.length === problems && ours.unreadable.length === 0;
  await noteProgress(outer, MIRRORED_BACKUPS_KEY, {
    source,
    after,
    digest: isDone ? digestAfter(listing, after) : null,
    copied: ids(ours.backups).filter(
      (id) => copied.has(id) || theirs.get(id) || pass.backups.includes(id),
    ),
  } satisfies v.InferOutput<typeof StateSchema>);
}

/** Sealed records without an outline, whose later revision may be the one that finishes the backup. */
async function unsettled(
  { from, to }: Pass,
  ours: Catalog,
  theirs: Catalog,
): Promise<BackupRecord[]> {
  const found: BackupRecord[] = [];
  for (const backup of ours.backups.toReversed()) {
    const there = theirs.get(backup.id);
    if (!there || !isUnlabelled(there) || there.revision >= backup.revision || !isUsable(backup)) {
      continue;
    }
    const [here, copied] = await Promise.all(
      [from, to].map(({ store }) => store.stat(manifestKey(backup.id, 'manifest'))),
    );
    const isYoung = Date.now() - backup.startedAt < UNSETTLED;
    if (here ? !copied || isYoung || !isUnlabelled(backup) : !copied && isYoung) found.push(backup);
  }
  return found;
}

async function copyBackups(
  pass: Pass,
  copies: readonly BackupRecord[],
  ours: Catalog,
  theirs: Catalog,
): Promise<void> {
  const histories =
    copies.length > 0 ? await pass.from.wal.histories() : new Map<number, History>();
  const failed = new Set<string | undefined>();
  const attempt = async (backup: BackupRecord): Promise<BackupRecord | string> => {
    try {
      await copyOwnWal(pass, backup, histories);
      return await copyBackupObjects(pass, backup, pass.log);
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      return error.message;
    }
  };

  for await (const [backup, copy] of loadAhead(copies, BACKUPS_AHEAD, attempt)) {
    pass.signal.throwIfAborted();
    // A delete changes the record first, so what was read before this was whole.
    if (!(await isStillThere(pass, backup))) {
      failed.add(backup.id);
      continue;
    }

    const parent = ours.parentOf(backup);
    const problem =
      typeof copy === 'string'
        ? copy
        : parent && failed.has(parent.id)
          ? `it builds on ${parent.id}`
          : !(await place(pass, copy, theirs.get(backup.id))) &&
            "its record is in the way of the mirror's own; give the passphrase";
    const name = isUnlabelled(backup) ? `backup ${backup.id}` : nameOf(backup);
    if (problem) {
      failed.add(backup.id);
      pass.problems.push(`${name}: ${problem}`);
    } else {
      pass.backups.push(backup.id);
      pass.log('info', `copied ${name}`);
    }
  }
}

/** The mirror has it by now, unless its retention has removed it. */
async function copyOwnWal(
  pass: Pass,
  backup: BackupRecord,
  histories: ReadonlyMap<number, History>,
): Promise<void> {
  if (!hasWalRange(backup)) return;
  const lacking = async (names: readonly string[]): Promise<string[]> => {
    const sizes = await mapConcurrently(names, 8, (name) => pass.to.wal.storedSize(name));
    return names.filter((_, i) => sizes[i] === undefined);
  };
  const fresh = new Set(pass.walFiles);
  const earlier = segmentsOfBackup(backup, histories, pass.from.cluster).filter(
    (name) => !fresh.has(name),
  );
  const names = await lacking(earlier);
  const absent = new Set(names);
  const shared = earlier.filter((name) => !absent.has(name));
  await assertSameWal(pass.from, pass.to, shared.slice(-1));
  await copyWalFiles({ ...pass, problems: [] }, names, false);
  const [segment] = await lacking(names);
  if (!segment) return;

  // The remote backup of a standby may end in a segment of which there are only pieces.
  const ends = await streamedBackupEnds(pass.to, [backup], histories, [segment]);
  if (ends.has(segment)) return;
  throw corruptData(`its WAL segment ${segment} is missing or damaged`, { segment });
}

async function isStillThere({ from }: Pass, { id, revision }: BackupRecord): Promise<boolean> {
  const latest = new Map(latestOf(await listCatalog(from.store, `${id}.`))).get(id);
  const now = latest === revision || (await from.records.load()).get(id);
  return now === true || (now !== undefined && isUsable(now));
}

function place(pass: Pass, copy: BackupRecord, there: BackupRecord | undefined): Promise<boolean> {
  const revision = Math.max(copy.revision, (there?.revision ?? 0) + 1);
  if (!pass.from.isSealed) return pass.to.records.place({ ...copy, revision });
  return revision === copy.revision
    ? copySealed(pass, recordKey(copy.id, revision))
    : Promise.resolve(false);
}

async function update(pass: Pass, backup: BackupRecord, there: BackupRecord): Promise<void> {
  const status = there.status === 'OK' ? 'OK' : backup.status;
  if (!pass.from.isSealed) {
    await pass.to.records.revise(there, { status, pin: there.pin ?? backup.pin });
  } else if (status === backup.status && (backup.pin || !there.pin)) {
    await place(pass, backup, there);
  }
}
