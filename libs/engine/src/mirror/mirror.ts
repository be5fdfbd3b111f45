import { isUsable } from '#catalog/backup-record';
import type { Decision } from '#catalog/dependency-tracker';
import { hasLimit, type RetentionPolicy } from '#catalog/retention-policy';
import { PgmusterError } from '#common/errors';
import { sum } from '#common/units';
import { LOCKED_OBJECTS_KEY } from '#repository/layout';
import { extendLocks } from '#repository/object-lock/extend-locks';
import { listCatalog } from '#repository/records/catalog-listing';
import { latestOf } from '#repository/records/records';
import type { Repository } from '#repository/repository';
import { formatLocation, type StoreLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';

import { operationOn, type Operation } from '../operation.js';
import { applyRetention, previewRetention } from '../retention/retention.js';
import { createMirror, openMirror, type MirrorPlace } from './destination.js';
import { mirrorBackups } from './mirror-backups.js';
import { followGenerations } from './mirror-generations.js';
import { mirrorWal } from './mirror-wal.js';
import type { Pass } from './pass.js';

export interface MirrorRequest extends MirrorPlace {
  /** The mirror's own limits. */
  readonly retention?: RetentionPolicy;
  readonly isDry?: boolean;
  /** Compare everything, and copy again what the mirror has purged. */
  readonly recheck?: boolean;
}

export interface MirrorResult {
  /** Undefined after a dry run for a mirror that has yet to be made. */
  readonly mirror: Repository | undefined;
  readonly isNew: boolean;
  readonly backups: readonly string[];
  readonly walFiles: number;
  readonly bytes: number;
  readonly decisions: readonly Decision[];
  /** Why something of the source has not been copied. */
  readonly problems: readonly string[];
}

/** Brings a second repository up to date, and makes it if need be. */
export async function mirrorRepository(
  op: Operation,
  request: MirrorRequest,
): Promise<MirrorResult> {
  const { retention = {}, isDry = false } = request;
  if (hasLimit(retention) && op.repository.isSealed) {
    throw new PgmusterError('PASSPHRASE_REQUIRED', "a mirror's retention needs the passphrase", {
      hint: 'Give it, or leave the limits out here and run "pgmuster expire -B MIRROR" where it is known.',
    });
  }

  const store = op.openStore(request.address);
  const found = await openMirror(op, store, request);
  const mirror = isDry
    ? found
    : await prepare(op, found ?? (await createMirror(op, store, request)), request);

  let bytes = 0;
  let totalBytes = 0;
  const advance = (more: number): void => {
    bytes += more;
    op.progress?.({ phase: 'mirror', doneBytes: bytes, totalBytes: Math.max(bytes, totalBytes) });
  };
  const copies: Copied[] = [];
  for (const { from, to } of pairsOf(op, mirror)) {
    if (to) {
      const pass = passTo(op, { from, to }, request, advance);
      await mirrorBackups(pass, (expected) => (totalBytes += expected));
      copies.push(pass);
    } else copies.push(await everythingIn(from));
  }

  await using own = mirror && operationOn(mirror, {}, op);
  const { decisions = [] } =
    own && hasLimit(retention)
      ? await (isDry ? previewRetention : applyRetention)(own, retention)
      : {};
  return {
    mirror,
    isNew: !found,
    backups: copies.flatMap(({ backups }) => backups),
    walFiles: sum(copies, ({ walFiles }) => walFiles.length),
    bytes,
    decisions,
    problems: copies.flatMap(({ problems }) => problems),
  };
}

type Copied = Pick<Pass, 'backups' | 'walFiles' | 'problems'>;

async function prepare(op: Operation, opened: Repository, place: MirrorPlace): Promise<Repository> {
  const mirror = await followGenerations(op.repository, opened);
  await settleLock(op, mirror, place.lockDays);
  return mirror;
}

/** Each generation of the source, the operation's first, with the mirror's. Only a dry run's mirror may lack one. */
function pairsOf(
  op: Operation,
  mirror: Repository | undefined,
): Array<{ from: Repository; to: Repository | undefined }> {
  const open = (location: StoreLocation): ObjectStore => op.openStore(formatLocation(location));
  const theirs = mirror ? [mirror, ...mirror.others(open)] : [];
  return [op.repository, ...op.otherGenerations()].map((from) => ({
    from,
    to: theirs.find(({ generation }) => generation === from.generation),
  }));
}

/** Opens a mirror for `followWal`, and makes it if need be. */
export async function openFollower(op: Operation, place: MirrorPlace): Promise<Repository> {
  const store = op.openStore(place.address);
  const mirror = (await openMirror(op, store, place)) ?? (await createMirror(op, store, place));
  return prepare(op, mirror, place);
}

/** Copies only the WAL. It takes no lease, and so goes on beside a run that copies a backup. */
export async function followWal(op: Operation, mirror: Repository): Promise<void> {
  const problems: string[] = [];
  for (const { from, to } of pairsOf(op, mirror)) {
    const pass = passTo(op, { from, to: to! }, {}, () => {});
    await mirrorWal(pass);
    problems.push(...pass.problems);
  }
  assertAllCopied(problems);
}

/** The highest id in a mirror's catalog. A bucket is listed only from the one that was `known`. */
export async function newestBackupIn(
  mirror: Repository,
  known: string | null,
): Promise<string | null> {
  const ids: string[] = [];
  for (const { store } of [mirror, ...mirror.others()]) {
    ids.push(...latestOf(await listCatalog(store, '', known ?? undefined)).map(([id]) => id));
  }
  return ids.sort().at(-1) ?? null;
}

export function assertAllCopied(problems: readonly string[]): void {
  if (problems.length === 0) return;
  const more = problems.length > 1 ? `; and ${problems.length - 1} more` : '';
  throw new PgmusterError(
    'CORRUPT_DATA',
    `the mirror has all but what is damaged in its repository: ${problems[0]}${more}`,
    {
      facts: { problems: problems.length },
      hint: 'Run "pgmuster validate --recheck" on the first repository, and take a full backup.',
    },
  );
}

function passTo(
  { signal, log }: Operation,
  { from, to }: Pick<Pass, 'from' | 'to'>,
  { isDry = false, recheck = false }: Pick<MirrorRequest, 'isDry' | 'recheck'>,
  advance: Pass['advance'],
): Pass {
  return {
    from,
    to,
    signal,
    log,
    advance,
    isDry,
    recheck,
    backups: [],
    walFiles: [],
    problems: [],
  };
}

async function settleLock(
  { log }: Operation,
  mirror: Repository,
  days: number | undefined,
): Promise<void> {
  if (days === undefined) return;
  const all = [mirror, ...mirror.others()];
  const before = (await mirror.objectLock.days()) ?? 0;
  if (days !== before) {
    await mirror.objectLock.use(days);
    // Its absence tells the next run that the longer locks are not all set, should this one be cut off.
    if (before > 0 && days > before) {
      for (const { store } of all) await store.delete([LOCKED_OBJECTS_KEY]);
    }
    await mirror.objectLock.save();
  }
  for (const one of all) {
    if (days !== before || !(await one.store.stat(LOCKED_OBJECTS_KEY))) await extendLocks(one, log);
  }
}

/** What would be copied into a mirror that has nothing yet. */
async function everythingIn({ records, wal }: Repository): Promise<Copied> {
  const { backups } = await records.load();
  return {
    backups: backups
      .filter(isUsable)
      .map(({ id }) => id)
      .reverse(),
    walFiles: [...(await wal.names.all()), ...(await wal.historyNames())],
    problems: [],
  };
}
