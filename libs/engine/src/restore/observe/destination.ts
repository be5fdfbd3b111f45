import type { Stats } from 'node:fs';
import { lstat, readFile, readdir, realpath, stat } from 'node:fs/promises';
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

import type { Operation } from '../../operation.js';
import {
  assertOutside,
  assertStopped,
  assertWritable,
  holdsCluster,
  refuseDestination,
} from './destination-guards.js';
import { isHeir } from './heir.js';
import { readKeptState, type KeptState } from './kept-state.js';
import { findObstacles } from './obstacles.js';
import { readMarker, type RestoreMarker } from '../../restore-marker.js';
import type { RestoreRequest } from '../restore-request.js';
import { findWalVolume } from './wal-volume.js';

/** A data directory as a restore finds it. All paths have their links resolved. */
export interface Destination {
  readonly pgdata: string;
  readonly stats: Stats | undefined;
  /** Whether it holds a cluster, or the remains of one, that the restore replaces. */
  readonly occupied: boolean;
  /**
   * Whether its timeline and its WAL are the cluster's. A clone has the same system identifier and
   * the same file names, so only a directory that was backed up, or its heir, is trusted unasked.
   */
  readonly trusted: 'own' | 'by request' | false;
  /** Whether the restored cluster takes the place of the real one. */
  readonly isCluster: boolean;
  readonly marker: RestoreMarker | undefined;
  /** The timeline that its cluster was last on, if it is trusted. */
  readonly timeline: number | undefined;
  /** That timeline, if it is not trusted. */
  readonly foreignTimeline: number | undefined;
  readonly control: ControlFile | undefined;
  readonly lastRun: LastRun;
  /** Where pg_wal leads, if it is a link. */
  readonly walLink: string | undefined;
  /** The link has been lost, and what it led to has not. */
  readonly needsWalLink: boolean;
  /** Where the WAL really is: the target of a linked pg_wal, or else pg_wal itself. */
  readonly walDirectory: string;
  /** The cluster that an earlier restore replaced. */
  readonly kept: KeptState | undefined;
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

/** Looks at the destination, and refuses one that a restore must not replace. Changes nothing. */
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

  const occupied = await holdsCluster(pgdata, preserved);
  const control = await readOwnControl(op, pgdata);
  if (!control) await assertSameVersion(op, pgdata);

  // Until a restored cluster is promoted, its control file is the backup's and says nothing new.
  const marker = await readMarker(pgdata);
  const recovering =
    marker && (!control || (await ifExists(stat(join(pgdata, 'recovery.signal')))));
  const timeline = recovering
    ? (marker.formerTimeline ?? undefined)
    : control && currentTimeline(control);
  const anyTimeline = timeline ?? (recovering ? marker.foreignTimeline : undefined);

  const sources = sourcesOn(catalog, hostname());
  // Imported backups need not know their directory; pg_rman trusted whichever it was given.
  const allImported = catalog.backups.every(({ content }) => !content?.source.pgdata);
  const own =
    request.copyPort === undefined &&
    (sources.includes(pgdata) ||
      allImported ||
      request.isMember === true ||
      (!request.standby && (await isHeir(op, catalog, pgdata, timeline))));
  // What a host has written since a bucket's past is what that restore is to get away from.
  const isOwnPresent = own && !op.ignoresLocalWal;
  const trusted =
    !request.standby && (request.trustDestination ? 'by request' : isOwnPresent && 'own');

  const folder = tablespaceFolder(op.repository.cluster);
  const { walLink: linked, folders } = await linksOf(pgdata, folder);
  const volume = linked ? {} : await findWalVolume(op.repository, catalog, pgdata, request);
  const walLink = linked ?? volume.walLink;
  const walDirectory = walLink ?? join(pgdata, 'pg_wal');
  const tablespaceFolders = [
    ...new Set([...folders, ...(marker?.finished === false ? marker.tablespaceFolders : [])]),
  ];
  const usedByOthers = await linkedBy(
    sources.filter((source) => source !== pgdata),
    folder,
  );
  if (!own) assertUnshared(pgdata, [walLink, ...tablespaceFolders], usedByOthers);

  for (const path of [walDirectory, ...tablespaceFolders]) await assertWritable(path);

  const kept = await readKeptState(pgdata);
  preserved.push(...(kept?.areas.map(({ work }) => work) ?? []));
  const cluster = { pgdata, walDirectory, tablespaceFolders };
  const obstacles =
    occupied || walLink !== undefined ? await findObstacles(op, cluster, preserved) : undefined;

  return {
    ...cluster,
    stats,
    occupied,
    trusted,
    isCluster:
      trusted !== false &&
      request.copyPort === undefined &&
      (trusted === 'by request' ||
        sources.includes(pgdata) ||
        occupied ||
        request.isMember === true),
    marker,
    timeline: trusted === 'by request' ? anyTimeline : trusted ? timeline : undefined,
    foreignTimeline: trusted || request.copyPort !== undefined ? undefined : anyTimeline,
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
    kept,
    bytes: obstacles?.bytes ?? 0,
    mountedPart: obstacles?.mountedPart,
    usedByOthers,
    preserved: [...preserved, ...(obstacles?.preserved ?? [])],
    warnings: [...(obstacles?.warnings ?? []), ...(volume.warning ? [volume.warning] : [])],
  };
}

export async function linksOf(
  pgdata: string,
  folder: string,
): Promise<{ walLink: string | undefined; folders: string[] }> {
  const wal = join(pgdata, 'pg_wal');
  const links = join(pgdata, 'pg_tblspc');
  const entries = (await ifExists(readdir(links, { withFileTypes: true }))) ?? [];
  const tablespaces = entries.filter((entry) => entry.isSymbolicLink());

  return {
    walLink: (await ifExists(lstat(wal)))?.isSymbolicLink()
      ? await ifExists(realpath(wal))
      : undefined,
    folders: await Promise.all(
      tablespaces.map(({ name }) => resolveLinks(join(links, name, folder))),
    ),
  };
}

async function linkedBy(directories: readonly string[], folder: string): Promise<string[]> {
  const links = await Promise.all(
    directories.map((pgdata) => linksOf(pgdata, folder).catch(() => undefined)),
  );
  return links
    .flatMap((found) => [found?.walLink, ...(found?.folders ?? [])])
    .filter((path) => path !== undefined);
}

/** A copy made with cp has the original's links, and emptying it would follow them. */
function assertUnshared(
  pgdata: string,
  linked: ReadonlyArray<string | undefined>,
  used: readonly string[],
): void {
  const shared = used.find((path) => linked.includes(path));
  if (shared === undefined) return;

  throw refuseDestination(
    `"${pgdata}" links to "${shared}", which the backed-up cluster uses`,
    { pgdata, shared },
    'Remove that link from the destination, or choose an empty directory.',
  );
}

/** A lost or damaged control file is a reason to restore, and must not stand in its way. */
async function readOwnControl(
  { repository }: Operation,
  pgdata: string,
): Promise<ControlFile | undefined> {
  const control = await readControlFile(pgdata).catch((error: unknown) => {
    if (!hasCode(error, 'CONTROL_FILE_MISSING', 'CORRUPT_DATA')) throw error;
  });
  if (!control || control.systemIdentifier === repository.cluster.systemIdentifier) {
    return control ?? undefined;
  }

  throw new PgmusterError('WRONG_CLUSTER', `"${pgdata}" holds another cluster`, {
    facts: { pgdata, systemIdentifier: String(control.systemIdentifier) },
    hint: 'Check the path. If that cluster is to go, move it away or empty the directory first; on Debian, pg_dropcluster removes the one that the package made.',
  });
}

/** Without its control file, only PG_VERSION tells a cluster from the one that it was upgraded to. */
async function assertSameVersion({ repository }: Operation, pgdata: string): Promise<void> {
  const text = await ifExists(readFile(join(pgdata, 'PG_VERSION'), 'latin1'));
  const version = /^(\d{1,3}(\.\d)?)\n$/.exec(text ?? '')?.[1];
  const { majorVersion } = repository.cluster;
  if (version === undefined || Number(version) === majorVersion) return;

  throw new PgmusterError(
    'WRONG_CLUSTER',
    `"${pgdata}" holds a cluster of PostgreSQL ${version}, and the backups are of ${majorVersion}`,
    {
      facts: { pgdata, version },
      hint: 'Check the path. If that cluster is to go, move it away first.',
    },
  );
}

/** A server that has run since the plan was made has written WAL of which the plan knows nothing. */
export async function assertUntouched({ pgdata, control }: Destination): Promise<void> {
  await assertStopped(pgdata);
  const now = control && (await readControlFile(pgdata).catch(() => undefined));
  if (isDeepStrictEqual(now, control)) return;

  throw new PgmusterError('SERVER_RUNNING', `a server has run on "${pgdata}" during the restore`, {
    facts: { pgdata },
    hint: 'The cluster is untouched. Keep whatever starts it from doing so, and restore again.',
  });
}
