import { hostname } from 'node:os';
import { join } from 'node:path';

import { REMOTE_PGDATA } from '#catalog/backup-record';
import { sourcesOn } from '#catalog/catalog';
import { currentGeneration } from '#catalog/generations';
import { PgmusterError, explain } from '#common/errors';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { ClusterIdentity } from '#repository/description';
import { generationWith } from '#repository/generations';
import type { Repository } from '#repository/repository';

import { runsAsPrimary } from '../generations/choose.js';
import { turnTo } from '../generations/turns.js';
import type { Operation } from '../operation.js';
import { saveLastWal } from '../wal/last-wal.js';
import { sweepArchive } from '../wal/sweep.js';
import { writtenIn } from '../wal/written-wal.js';

export interface UpgradedCluster {
  readonly cluster: ClusterIdentity;
  /** The data directory that was left, if it is no longer where it was backed up. */
  readonly oldPgdata?: string;
  readonly isDry?: boolean;
}

export interface GenerationBegun {
  /** With `resumed`, an upgrade was taken back. */
  readonly change: 'begun' | 'resumed' | 'none';
  readonly generation: number;
  readonly majorVersion: number;
  readonly systemIdentifier: string;
  /** The WAL files that only the directory that was left still had. */
  readonly savedWal: readonly string[];
}

/** A generation whose cluster has been left behind, with that cluster's directory if it is on this host. */
interface Left {
  readonly repository: Repository;
  readonly directory?: { readonly pgdata: string; readonly timeline: number };
}

/** Goes on with a cluster that has been through pg_upgrade, or has come back from it. It may be run again. */
export async function goOnAfterPgUpgrade(
  op: Operation,
  { cluster, oldPgdata, isDry = false }: UpgradedCluster,
): Promise<GenerationBegun> {
  const description = op.repository.description!;
  const all = [op.repository, ...op.repository.others()];
  const known = generationWith(description, cluster.systemIdentifier);
  const isCurrent = known?.number === currentGeneration(description.turns);
  const last = currentGeneration(description.turns.slice(0, isCurrent ? -1 : undefined));
  const previous = all.find(({ generation }) => generation === last && last !== known?.number);

  if (!known) assertCanFollow(previous!, cluster);
  const left = previous && (await findLeft(previous, oldPgdata));
  if (left?.directory && !isCurrent) await assertStopped(left.repository, left.directory.pgdata);

  // The turn comes first: the new cluster's WAL piles up until then, whatever is wrong with the old one's.
  const generation = isDry
    ? (known?.number ?? all.length + 1)
    : (await turnTo(op.repository, cluster)).generation;
  return {
    change: isCurrent ? 'none' : known ? 'resumed' : 'begun',
    generation,
    majorVersion: cluster.majorVersion,
    systemIdentifier: String(cluster.systemIdentifier),
    savedWal: left && !isDry ? await saveWalOf(op, left, !isCurrent) : [],
  };
}

function assertCanFollow(previous: Repository, { majorVersion }: ClusterIdentity): void {
  const before = previous.cluster.majorVersion;
  if (majorVersion < before) {
    throw new PgmusterError(
      'WRONG_CLUSTER',
      `this cluster is of PostgreSQL ${majorVersion}, so pg_upgrade cannot have made it from the repository's, which is of ${before}`,
      {
        facts: { majorVersion, repositoryMajorVersion: before },
        hint: 'Nothing was changed. Check the paths. Another cluster needs a repository of its own.',
      },
    );
  }
  if (previous.format === 1) {
    throw new PgmusterError(
      'FORMAT_TOO_OLD',
      `"${previous.address}" has format 1, which holds only one cluster`,
      {
        facts: { path: previous.address, format: 1 },
        hint: 'Nothing was changed. Once every host that uses it has this version, run "pgmuster upgrade", and then this again.',
      },
    );
  }
}

/** A directory is known by its WAL, since `pg_upgrade --link` takes its control file away. */
async function findLeft(repository: Repository, given: string | undefined): Promise<Left> {
  const backedUp = sourcesOn(await repository.records.load(), hostname());
  for (const pgdata of given === undefined ? backedUp : [given]) {
    const files = await writtenIn(repository.cluster, join(pgdata, 'pg_wal')).catch(() => []);
    const last = files.findLast(({ name }) => walFileKind(name) === 'segment');
    if (last) return { repository, directory: { pgdata, timeline: timelineOfName(last.name) } };
  }
  if (given === undefined) return { repository };
  throw new PgmusterError(
    'WRONG_CLUSTER',
    `"${given}" has no WAL of ${repository.generationName}`,
    {
      facts: { pgdata: given },
      hint: 'Nothing was changed. Give --old-pgdata the directory that was left, or leave it out.',
    },
  );
}

async function assertStopped({ generationName }: Repository, pgdata: string): Promise<void> {
  if (!(await runsAsPrimary(pgdata))) return;
  throw new PgmusterError(
    'SERVER_RUNNING',
    `the cluster of ${generationName} still runs on "${pgdata}"`,
    {
      facts: { pgdata },
      hint: 'Nothing was changed. Stop it first. A rehearsal of an upgrade, or any other cluster, needs a repository of its own.',
    },
  );
}

/** A server that is shut down gives up on an archiver that fails, so its last WAL may be nowhere else. */
async function saveWalOf(
  op: Operation,
  { repository, directory }: Left,
  isNews: boolean,
): Promise<string[]> {
  await using old = op.on(repository);
  try {
    if (!directory) await sweepArchive(old, { pgdata: undefined, compress: true });
    else if (!(await runsAsPrimary(directory.pgdata))) {
      const before = await repository.wal.list('saved');
      const stored = await saveLastWal(old, { ...directory, compress: true }, directory.timeline);
      return stored.filter((name) => !before.includes(name));
    }
  } catch (thrown) {
    const error = explain(thrown);
    throw error.amended({
      hint: `The generation has been changed, but the last WAL of ${repository.generationName} is not stored. Keep its directory, and run this again. ${error.hint}`,
    });
  }
  const { backups } = await repository.records.load();
  if (isNews && backups.some(({ content }) => content && content.source.pgdata !== REMOTE_PGDATA)) {
    op.log(
      'notice',
      `the data directory of ${repository.generationName} is not found here. If its archiver was behind when it stopped, run this again with --old-pgdata`,
    );
  }
  return [];
}
