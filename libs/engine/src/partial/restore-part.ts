import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';

import { nameOf } from '#catalog/backup-record';
import { PgmusterError, hasCode } from '#common/errors';
import { LOST_AND_FOUND, ifExists, replaceFile } from '#common/files';
import { didYouMean } from '#common/nearest';
import { formatSize, sum } from '#common/units';
import {
  PG_AUTHID,
  PG_DATABASE,
  isSuperuserWithLogin,
  nameOf as nameIn,
} from '#postgres/catalogs/system-rows';
import { parseLsn } from '#postgres/wal/lsn';
import { describePoint } from '#postgres/wal/recovery-target';
import type { ChainImage } from '#repository/packs/chain-image';

import type { CatalogReplica } from '../events/catalog-replica.js';
import { databaseName } from '../events/names.js';
import { followCatalogs } from '../events/wal-follower.js';
import type { Operation } from '../operation.js';
import { PARTIAL_MARKER } from '../own-files.js';
import { ClusterWriter } from '../restore/build/cluster-writer.js';
import { openStash, useStash } from '../restore/build/fetch-once.js';
import { holdChain } from '../restore/build/holds.js';
import { writeRecoverySettings } from '../restore/build/recovery-settings.js';
import { assertConfined } from '../restore/decide/confinement.js';
import { assertRoom } from '../restore/decide/free-space.js';
import { plannedLanding } from '../restore/decide/landing.js';
import { planRestore, type RestorePlan } from '../restore/decide/plan.js';
import { unlessNoRoute } from '../restore/decide/route/refusal.js';
import { refuseDestination } from '../restore/observe/destination-guards.js';
import type { RestoreRequest } from '../restore/restore-request.js';
import { supplyFilteredWal } from './filtered-wal.js';
import { selectFiles, type Selection } from './selection.js';

/** The cluster's catalogs at a restore's target. */
export interface AtTarget {
  readonly replica: CatalogReplica;
  /** The target, in words. */
  readonly when: string;
  /** The OIDs of the databases, by their names. */
  readonly databases: ReadonlyMap<string, number>;
}

export interface PartRequest<Choice> {
  readonly request: RestoreRequest & Required<Pick<RestoreRequest, 'part' | 'copyPort'>>;
  /** The catalogs that `choose` reads, besides those that name tables. */
  readonly catalogs?: readonly number[];
  readonly choose: (target: AtTarget) => Promise<Choice>;
  /** The ids of backups not to start from. */
  readonly passOver?: readonly string[];
  /** Only plan and choose. */
  readonly isDry?: boolean;
}

export interface RestoredPart<Choice> {
  readonly plan: RestorePlan;
  readonly choice: Choice;
  /** The size of the files that are restored. */
  readonly bytes: number;
  /** A role with which to enter the restored server. */
  readonly superuser: string | undefined;
}

/**
 * Writes a part of the cluster into an empty directory, ready to recover to the target. Each page is
 * proven as it is written. When one has rotted, an older backup and more WAL are tried.
 */
export async function restorePart<Choice extends { selection: Selection }>(
  op: Operation,
  part: PartRequest<Choice>,
): Promise<RestoredPart<Choice>> {
  const { request } = part;
  op.pool.warmUp();
  await using stash = op.repository.capabilities.readCache?.hasStash
    ? undefined
    : await openStash(op, request.pgdata);
  if (stash) useStash(op, stash);
  using _unstash = { [Symbol.dispose]: () => stash && useStash(op, undefined) };

  const rejected = [...(part.passOver ?? [])];
  for (let plan = await planRestore(op, request, rejected); ;) {
    await assertEmpty(plan);
    try {
      return await restorePlanned(op, plan, part);
    } catch (error) {
      if (!part.isDry) await emptyDirectory(plan.destination.pgdata);
      const isTied = request.backupId !== undefined || request.target.point.kind === 'immediate';
      if (!hasCode(error, 'CORRUPT_DATA') || isTied) throw error;

      const tip = plan.chain[0]!;
      rejected.push(tip.id);
      const older = await unlessNoRoute(planRestore(op, request, rejected));
      if (older?.history.timeline !== plan.history.timeline) throw error;
      op.log(
        'warning',
        `passing over ${nameOf(tip)} for an older backup and more WAL: ${error.message}`,
      );
      plan = older;
    }
  }
}

async function restorePlanned<Choice extends { selection: Selection }>(
  op: Operation,
  plan: RestorePlan,
  part: PartRequest<Choice>,
): Promise<RestoredPart<Choice>> {
  await using _hold = part.isDry ? undefined : await holdChain(op, plan.chain);
  const whole = await op.source.files(plan.chain);
  const { choice, superuser } = await chooseAtTarget(op, plan, whole, part);
  const image = selectFiles(whole, choice.selection);
  const bytes = sum(image.files.values(), ({ size }) => size);
  assertConfined(op, plan, image);
  await assertRoom(op, plan, { files: [...image.files.values()], segments: 0 });
  for (const warning of plan.warnings) op.log('warning', warning);
  if (part.isDry) return { plan, choice, bytes, superuser };

  const tip = plan.chain[0]!;
  op.log(
    'info',
    `restoring ${formatSize(bytes)} of the ${formatSize(tip.sizes.cluster)} in ${nameOf(tip)}, to replay ${plan.replay.segments.length} WAL segment(s)`,
  );
  const writer = await ClusterWriter.beginAfresh(op, plan, image);
  const note =
    'This directory has only a part of its cluster. pgmuster does not back it up, or take its WAL.\n';
  await replaceFile(join(plan.destination.pgdata, PARTIAL_MARKER), note, writer.access);
  await writer.writeFiles();
  const command = await supplyFilteredWal(op, plan, choice.selection, writer.access);
  await writeRecoverySettings({ ...op, log: () => {} }, plan, command, writer.access);
  // The server syncs every file before it replays, unless it is a scratch server that need not.
  await writer.mark(true);
  await writer.enable();
  return { plan, choice, bytes, superuser };
}

function chooseAtTarget<Choice>(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  { choose, catalogs = [] }: PartRequest<Choice>,
): Promise<{ choice: Choice; superuser: string | undefined }> {
  const { chain, replay, point, request } = plan;
  const until =
    point.kind === 'immediate' ? chain[0]!.wal.stop : parseLsn(plannedLanding(plan).from);
  const follow = {
    chain,
    image,
    sources: replay.segments,
    until: Number(until),
    catalogs: [PG_AUTHID, ...catalogs],
    // What it finds holds the roles' passwords, which have no place in the index.
    index: 'read',
  } as const;

  return followCatalogs(op, follow, async (replica, replayWal) => {
    await replayWal({ minRows: Infinity });
    const rows = await replica.rows(0, PG_DATABASE);
    const databases = new Map(rows.map((row) => [databaseName(row), row.readUInt32LE(0)]));
    const role = (await replica.rows(0, PG_AUTHID)).find(isSuperuserWithLogin);
    const when = describePoint(request.target.point);
    return {
      choice: await choose({ replica, databases, when }),
      superuser: role && nameIn(role).toString(),
    };
  });
}

export function databaseAt({ databases, when }: AtTarget, name: string): number {
  const oid = databases.get(name);
  if (oid !== undefined) return oid;
  throw new PgmusterError('NOT_AT_TARGET', `there is no database "${name}" at ${when}`, {
    facts: { database: name },
    hint: `${didYouMean(name, databases.keys())}Give the name that it had then. If it was dropped, "pgmuster events" has the transaction for --before.`,
  });
}

async function assertEmpty({ destination: { pgdata } }: RestorePlan): Promise<void> {
  const names = (await ifExists(readdir(pgdata))) ?? [];
  if (names.every((name) => name === LOST_AND_FOUND)) return;
  throw refuseDestination(
    `"${pgdata}" is not empty, and a part of a cluster replaces nothing`,
    { pgdata },
    'Give a new or empty directory with -D.',
  );
}

/** For a directory that was empty before this restore. */
export async function emptyDirectory(directory: string): Promise<void> {
  for (const name of (await ifExists(readdir(directory))) ?? []) {
    if (name !== LOST_AND_FOUND) await rm(join(directory, name), { recursive: true, force: true });
  }
}
