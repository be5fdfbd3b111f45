import type { Stats } from 'node:fs';
import { lstat, readdir, realpath, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join, relative } from 'node:path';

import { sourcesOn, type Catalog } from '#catalog/catalog';
import { PgmusterError, hasCode } from '#common/errors';
import { ifExists, isWithin, resolveLinks } from '#common/files';
import {
  currentTimeline,
  readControlFile,
  tablespaceFolder,
  type ControlFile,
} from '#postgres/control-file';
import { isEssential } from '#postgres/data-directory';

import type { Operation } from '../operation.js';
import {
  assertOutside,
  assertWritable,
  holdsCluster,
  refuseDestination,
} from './destination-guards.js';
import { readMarker, type RestoreMarker } from './restore-marker.js';
import type { RestoreRequest } from './restore-request.js';

/** A data directory as a restore finds it. All paths have their links resolved. */
export interface Destination {
  readonly pgdata: string;
  readonly stats: Stats | undefined;
  /** Whether it holds a cluster, or the remains of one, that the restore replaces. */
  readonly occupied: boolean;
  /**
   * Whether its timeline and its WAL are the cluster's. A clone has the same system identifier and
   * the same file names, so only a directory that was backed up is trusted unasked.
   */
  readonly trusted: 'own' | 'by request' | false;
  readonly marker: RestoreMarker | undefined;
  /** The timeline that its cluster was last on, if it is trusted. */
  readonly timeline: number | undefined;
  /** Where pg_wal leads, if it is a link. */
  readonly walLink: string | undefined;
  /** The tablespace folders of its cluster. */
  readonly tablespaceFolders: readonly string[];
  /** What the other backed-up directories on this host link to. */
  readonly usedByOthers: readonly string[];
  /** What survives when the directory is emptied. */
  readonly spared: readonly string[];
}

/** Looks at the destination, and refuses one that a restore must not replace. Changes nothing. */
export async function inspectDestination(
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

  const backups = [op.repository.directory, op.arclogPath].filter((path) => path !== undefined);
  const spared = [...(await Promise.all(backups.map(resolveLinks))), join(pgdata, 'lost+found')];
  assertOutside(pgdata, spared);
  await assertWritable(pgdata);

  // The logs may say why the cluster died.
  const logs = op.srvlogPath === undefined ? pgdata : await resolveLinks(op.srvlogPath);
  if (logs !== pgdata && isWithin(pgdata, logs) && !isEssential(relative(pgdata, logs))) {
    spared.push(logs);
  }

  const occupied = await holdsCluster(pgdata, spared);
  const control = await readOwnControl(op, pgdata);

  const sources = sourcesOn(catalog, hostname());
  // Imported backups need not know their directory; pg_rman trusted whichever it was given.
  const allImported = catalog.backups.every(({ content }) => !content?.source.pgdata);
  const own = (sources.includes(pgdata) || allImported) && request.copyPort === undefined;
  const trusted = !request.standby && (request.trustDestination ? 'by request' : own && 'own');

  // Until a restored cluster is promoted, its control file is the backup's and says nothing new.
  const marker = await readMarker(pgdata);
  const recovering =
    marker && (!control || (await ifExists(stat(join(pgdata, 'recovery.signal')))));
  const timeline = recovering
    ? (marker.formerTimeline ?? undefined)
    : control && currentTimeline(control);

  const folder = tablespaceFolder(op.repository.cluster);
  const { walLink, folders } = await linksOf(pgdata, folder);
  const tablespaceFolders = [
    ...new Set([...folders, ...(marker?.finished === false ? marker.tablespaceFolders : [])]),
  ];
  const usedByOthers = await linkedBy(
    sources.filter((source) => source !== pgdata),
    folder,
  );
  if (!own) assertUnshared(pgdata, [walLink, ...tablespaceFolders], usedByOthers);

  const common = {
    pgdata,
    stats,
    occupied,
    marker,
    walLink,
    tablespaceFolders,
    usedByOthers,
    spared,
  };
  return { ...common, trusted, timeline: trusted ? timeline : undefined };
}

async function linksOf(
  pgdata: string,
  folder: string,
): Promise<{ walLink: string | undefined; folders: string[] }> {
  const [wal, links] = [join(pgdata, 'pg_wal'), join(pgdata, 'pg_tblspc')];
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
