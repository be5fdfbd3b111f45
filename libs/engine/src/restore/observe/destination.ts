import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join, relative } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import { sourcesOn, type Catalog } from '#catalog/catalog';
import type { LastRun } from '#catalog/living-history';
import { PgmusterError, hasCode } from '#common/errors';
import { LOST_AND_FOUND, ifExists, isWithin, resolveLinks } from '#common/files';
import {
  currentTimeline,
  readControlFile,
  tablespaceFolder,
  type ControlFile,
} from '#postgres/cluster/control-file';
import { isEssential } from '#postgres/cluster/data-directory';
import { assertNoServer, runningPostmaster } from '#postgres/server/postmaster';

import { runningSource } from '../../history/find-living.js';
import type { Operation } from '../../operation.js';
import { isInService, readMarker, type RestoreMarker } from '../../restore-marker.js';
import type { RestoreRequest } from '../restore-request.js';
import { copyStanding, type CopyStanding } from './copy-standing.js';
import {
  assertOutside,
  assertWritable,
  holdsCluster,
  refuseDestination,
} from './destination-guards.js';
import { seenAsPrimary } from './heir.js';
import { assertOwnDirectory } from './identity.js';
import { missingPart, readKeptState, type KeptState } from './kept-state.js';
import { linkedBy, linksOf } from './links.js';
import { findObstacles } from './obstacles.js';
import { branchesSince, hasCommits } from './own-commits.js';
import { STAGE_FOLDER, readStageState, type StageState } from './stage-state.js';
import { findWalVolume } from './wal-volume.js';

/** What tells whose a directory is, and what a restore would replace in it. */
export interface DestinationFacts {
  /** It holds a cluster, or the remains of one. */
  readonly occupied: boolean;
  /**
   * Whether this path has been backed up, and if so whether last of this host's. It is "unknown"
   * when all backups were imported without their directory.
   */
  readonly backedUp: 'last' | 'earlier' | 'never' | 'unknown';
  readonly copy: CopyStanding;
  /**
   * Whether it was seen to archive as the primary of its timeline, and if so whether the repository
   * shows that the cluster went on in that.
   */
  readonly seenAsPrimary: 'never' | 'of another branch' | 'of the living history';
  /** The cluster runs on this host, in another directory. */
  readonly isBesideCluster: boolean;
  /**
   * The cluster that an earlier restore replaced. It is "in force" while what that restore made is
   * only an attempt, and "superseded" once that has opened and taken commits.
   */
  readonly kept: 'none' | 'in force' | 'superseded' | 'incomplete';
  /** A restore has begun to erase its cluster, and was interrupted. */
  readonly isHalfErased: boolean;
  /** A server runs on it. */
  readonly isRunning: boolean;
}

/** A data directory as a restore finds it. All paths have their links resolved. */
export interface Destination extends DestinationFacts {
  readonly pgdata: string;
  readonly stats: Stats | undefined;
  readonly marker: RestoreMarker | undefined;
  readonly control: ControlFile | undefined;
  /** The timeline that its cluster was last on. */
  readonly timeline: number | undefined;
  /** The same, unless it comes from a restore that did not take the directory for the cluster's. */
  readonly ownTimeline: number | undefined;
  readonly lastRun: LastRun;
  /** Where pg_wal leads, if it is a link. */
  readonly walLink: string | undefined;
  /** The link has been lost, and what it led to has not. */
  readonly needsWalLink: boolean;
  /** Where the WAL really is: the target of a linked pg_wal, or else pg_wal itself. */
  readonly walDirectory: string;
  /** The record of the cluster that an earlier restore replaced. */
  readonly keptState: KeptState | undefined;
  /** The new cluster that an earlier step, or an interrupted restore, has built here. */
  readonly stage: StageState | undefined;
  readonly bytes: number;
  /** A part of the cluster that is a mount point. */
  readonly mountedPart: string | undefined;
  readonly warnings: readonly string[];
  /** The tablespace folders of its cluster. */
  readonly tablespaceFolders: readonly string[];
  /** What the other backed-up directories on this host link to. */
  readonly usedByOthers: readonly string[];
  /** What survives when the directory is emptied. */
  readonly preserved: readonly string[];
}

/** Looks at the destination, and refuses what is no place for this cluster. Changes nothing. */
export async function observeDestination(
  op: Operation,
  request: RestoreRequest,
  catalog: Catalog,
): Promise<Destination> {
  const pgdata = await resolveLinks(request.pgdata);
  const stats = await ifExists(stat(pgdata));
  if (stats && !stats.isDirectory()) {
    throw refuseDestination(
      `"${pgdata}" is not a directory`,
      { pgdata },
      'Give a data directory or a new path.',
    );
  }

  const backups = [op.repository.directory, op.arclogPath, op.unreadArclog?.path].filter(
    (path) => path !== undefined,
  );
  const preserved = [
    ...(await Promise.all(backups.map(resolveLinks))),
    join(pgdata, LOST_AND_FOUND),
  ];
  assertOutside(pgdata, preserved);
  await assertWritable(pgdata);

  // The logs may say why the cluster died.
  const logs = op.srvlogPath === undefined ? pgdata : await resolveLinks(op.srvlogPath);
  if (logs !== pgdata && isWithin(pgdata, logs) && !isEssential(relative(pgdata, logs))) {
    preserved.push(logs);
  }

  const stage = await readStageState(pgdata);
  preserved.push(join(pgdata, STAGE_FOLDER), ...(stage?.areas.map(({ work }) => work) ?? []));
  const occupied = await holdsCluster(pgdata, preserved);
  await assertOwnDirectory(op.source, pgdata);
  const control = await readControlFile(pgdata).catch((error: unknown) => {
    if (!hasCode(error, 'CONTROL_FILE_MISSING', 'CORRUPT_DATA')) throw error;
    return undefined;
  });

  // Until a restored cluster is promoted, its control file is the backup's and says nothing new.
  const marker = await readMarker(pgdata);
  const recovering =
    marker && (!control || (await ifExists(stat(join(pgdata, 'recovery.signal')))));
  const ownTimeline = recovering
    ? (marker.formerTimeline ?? undefined)
    : control && currentTimeline(control);

  const sources = sourcesOn(catalog, hostname());
  const backedUp = backupsOf(pgdata, sources, catalog);
  const folder = tablespaceFolder(op.repository.cluster);
  const { walLink: linked, folders } = await linksOf(pgdata, folder);
  const volume = linked ? {} : await findWalVolume(op.source, catalog, pgdata, request);
  const walLink = linked ?? volume.walLink;
  const walDirectory = walLink ?? join(pgdata, 'pg_wal');
  const tablespaceFolders = [
    ...new Set([...folders, ...(marker?.finished === false ? marker.tablespaceFolders : [])]),
  ];
  const usedByOthers = await linkedBy(
    sources.filter((source) => source !== pgdata),
    folder,
  );
  for (const path of [walDirectory, ...tablespaceFolders]) await assertWritable(path);

  const keptState = await readKeptState(pgdata);
  preserved.push(...(keptState?.areas.map(({ work }) => work) ?? []));
  const cluster = { pgdata, walDirectory, tablespaceFolders };
  const obstacles =
    occupied || walLink !== undefined ? await findObstacles(op, cluster, preserved) : undefined;

  return {
    ...cluster,
    stats,
    occupied,
    backedUp,
    copy: await copyStanding(pgdata, marker, catalog),
    seenAsPrimary: await seenAsPrimary(op, catalog, pgdata, ownTimeline),
    isBesideCluster:
      backedUp !== 'last' && (await runningSource(op.repository, catalog)) !== undefined,
    kept: await standingOf(op, keptState, marker),
    isHalfErased: marker?.finished === false,
    marker,
    timeline: ownTimeline ?? (recovering ? marker.foreignTimeline : undefined),
    ownTimeline,
    control,
    // A standby's control file stays on an old timeline until its next restart point, however lately it ran.
    lastRun:
      recovering || !control
        ? { kind: 'restored' }
        : /^(in archive|shut down in) recovery$/.test(control.state)
          ? { kind: 'unknown' }
          : { kind: 'stopped', at: control.modifiedAt },
    walLink,
    needsWalLink: volume.walLink !== undefined,
    keptState,
    stage,
    isRunning: await runningPostmaster(pgdata).then(Boolean, () => true),
    bytes: obstacles?.bytes ?? 0,
    mountedPart: obstacles?.mountedPart,
    usedByOthers,
    preserved: [...preserved, ...(obstacles?.preserved ?? [])],
    warnings: [...(obstacles?.warnings ?? []), ...(volume.warning ? [volume.warning] : [])],
  };
}

function backupsOf(
  pgdata: string,
  sources: readonly string[],
  { backups }: Catalog,
): DestinationFacts['backedUp'] {
  if (sources.includes(pgdata)) return sources[0] === pgdata ? 'last' : 'earlier';
  return backups.some(({ content }) => content?.source.pgdata) ? 'never' : 'unknown';
}

async function standingOf(
  op: Operation,
  state: KeptState | undefined,
  marker: RestoreMarker | undefined,
): Promise<DestinationFacts['kept']> {
  if (!state) return 'none';
  // A restore first puts that one back, or ends its removal.
  if (state.phase !== 'kept') return 'superseded';
  if (await missingPart(state)) return 'incomplete';
  if (marker?.failed || !(await isInService(state.pgdata))) return 'in force';
  return (await branchesSince(state, op)).some(hasCommits) ? 'superseded' : 'in force';
}

/** The tablespace folders that do not move with the data directory's entries. */
export function foldersApart(
  { pgdata, preserved }: Destination,
  folders: readonly string[],
): string[] {
  return [...new Set(folders)].filter(
    (folder) => !isWithin(pgdata, folder) || preserved.some((path) => isWithin(path, folder)),
  );
}

/** A server that has run since the plan was made has written WAL of which the plan knows nothing. */
export async function assertUntouched({ pgdata, control }: Destination): Promise<void> {
  await assertNoServer(pgdata);
  const now = control && (await readControlFile(pgdata).catch(() => undefined));
  if (isDeepStrictEqual(now, control)) return;

  throw new PgmusterError('SERVER_RUNNING', `a server has run on "${pgdata}" during the restore`, {
    facts: { pgdata },
    hint: 'The cluster is untouched. Keep whatever starts it from doing so, and restore again.',
  });
}
