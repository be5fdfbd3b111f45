import { isUsable } from '#catalog/backup-record';
import type { Decision } from '#catalog/dependency-tracker';
import { hasLimit, type RetentionPolicy } from '#catalog/retention-policy';
import { PgmusterError } from '#common/errors';
import { LOCKED_OBJECTS_KEY } from '#repository/layout';
import { extendLocks } from '#repository/object-lock/extend-locks';
import { listCatalog } from '#repository/records/catalog-listing';
import { latestOf } from '#repository/records/records';
import type { Repository } from '#repository/repository';

import { operationOn, type Operation } from '../operation.js';
import { applyRetention, previewRetention } from '../retention/retention.js';
import { createMirror, openMirror, type MirrorPlace } from './destination.js';
import { mirrorBackups } from './mirror-backups.js';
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
  if (!found && isDry) return previewNew(op);
  const mirror = found ?? (await createMirror(op, store, request));
  if (!isDry) await settleLock(op, mirror, request.lockDays);

  let bytes = 0;
  let totalBytes = 0;
  const pass = passTo(op, mirror, request, (more) => {
    bytes += more;
    op.progress?.({ phase: 'mirror', doneBytes: bytes, totalBytes: Math.max(bytes, totalBytes) });
  });
  await mirrorBackups(pass, (expected) => (totalBytes = expected));

  await using own = operationOn(mirror, {}, op);
  const { decisions = [] } = hasLimit(retention)
    ? await (isDry ? previewRetention : applyRetention)(own, retention)
    : {};
  const { backups, walFiles, problems } = pass;
  return { mirror, isNew: !found, backups, walFiles: walFiles.length, bytes, decisions, problems };
}

/** Opens a mirror for `followWal`, and makes it if need be. */
export async function openFollower(op: Operation, place: MirrorPlace): Promise<Repository> {
  const store = op.openStore(place.address);
  const mirror = (await openMirror(op, store, place)) ?? (await createMirror(op, store, place));
  await settleLock(op, mirror, place.lockDays);
  return mirror;
}

/** Copies only the WAL. It takes no lease, and so goes on beside a run that copies a backup. */
export async function followWal(op: Operation, mirror: Repository): Promise<void> {
  const pass = passTo(op, mirror, {}, () => {});
  await mirrorWal(pass);
  assertAllCopied(pass.problems);
}

/** The highest id in a mirror's catalog. A bucket is listed only from the one that was `known`. */
export async function newestBackupIn(
  { store }: Repository,
  known: string | null,
): Promise<string | null> {
  const ids = latestOf(await listCatalog(store, '', known ?? undefined)).map(([id]) => id);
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
  { repository, signal, log }: Operation,
  mirror: Repository,
  { isDry = false, recheck = false }: Pick<MirrorRequest, 'isDry' | 'recheck'>,
  advance: Pass['advance'],
): Pass {
  return {
    from: repository,
    to: mirror,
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
  const before = (await mirror.objectLock.days()) ?? 0;
  if (days !== before) {
    await mirror.objectLock.use(days);
    // Its absence tells the next run that the longer locks are not all set, should this one be cut off.
    if (before > 0 && days > before) await mirror.store.delete([LOCKED_OBJECTS_KEY]);
    await mirror.objectLock.save();
  } else if (await mirror.store.stat(LOCKED_OBJECTS_KEY)) return;
  await extendLocks(mirror, log);
}

async function previewNew({ repository: { records, wal } }: Operation): Promise<MirrorResult> {
  const { backups } = await records.load();
  return {
    mirror: undefined,
    isNew: true,
    backups: backups
      .filter(isUsable)
      .map(({ id }) => id)
      .reverse(),
    walFiles: (await wal.names.all()).length + (await wal.historyNames()).length,
    bytes: 0,
    decisions: [],
    problems: [],
  };
}
