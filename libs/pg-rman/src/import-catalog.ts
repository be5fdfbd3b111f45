import { mkdir, realpath, rm, stat } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';

import {
  isUsable,
  nameOf,
  type BackupContent,
  type BackupRecord,
  type DataBackup,
} from '#catalog/backup-record';
import { isOnPath } from '#catalog/catalog';
import { PgmusterError, hasCode } from '#common/errors';
import { endingWith, type Operation } from '#engine/operation';
import { BACKUP_LEASE, clearLeftovers } from '#engine/retention/leftovers';
import { validateBackups } from '#engine/validate/validate';
import { readControlFile } from '#postgres/cluster/control-file';
import { historyIn } from '#postgres/wal/timeline';

import { convertBackup, requestIdOf } from './import-backup.js';
import { isFinished, type ImportStep } from './import-plan.js';
import { importHistories, importWal } from './import-wal.js';
import type { OldCatalog } from './old-catalog.js';
import { ScratchCluster } from './scratch-cluster.js';

export interface ImportOptions {
  readonly compress: boolean;
  /** The cluster's data directory, which pg_rman does not record. */
  readonly pgdata: string | undefined;
  /** A directory with room for one copy of the cluster. */
  readonly scratch: string;
}

export interface ImportOutcome {
  /** Of the backup in the old catalog. */
  readonly name: string;
  readonly outcome: 'imported' | 'already imported' | 'only its WAL' | 'failed';
  readonly backup: BackupRecord | undefined;
  readonly problems: readonly string[];
}

/** Converts and validates what is not in the repository yet. One bad backup stops only its chain. */
export async function importCatalog(
  outer: Operation,
  catalog: OldCatalog,
  steps: readonly ImportStep[],
  options: ImportOptions,
): Promise<ImportOutcome[]> {
  await using lease = await outer.repository.leases.acquire({
    ...BACKUP_LEASE,
    operation: 'import',
  });
  const op = endingWith(outer, lease.lost);
  await clearLeftovers(op);

  const workspace = join(options.scratch, `.pgmuster-import-${catalog.systemIdentifier}`);
  await rm(workspace, { recursive: true, force: true });
  await mkdir(workspace, { mode: 0o700 });

  try {
    const importer = new Importer(
      op,
      new ScratchCluster(join(workspace, 'cluster')),
      await sourceOf(op, catalog, options.pgdata),
      options.compress,
    );
    const problems = await importHistories(op, catalog.path);
    const outcomes: ImportOutcome[] =
      problems.length > 0
        ? [{ name: 'timeline_history', outcome: 'failed', backup: undefined, problems }]
        : [];
    for (const step of steps) outcomes.push(await importer.run(step));
    return outcomes;
  } finally {
    await rm(workspace, { recursive: true, force: true });
  }
}

async function sourceOf(
  { repository }: Operation,
  catalog: OldCatalog,
  pgdata: string | undefined,
): Promise<BackupContent['source']> {
  const control =
    pgdata === undefined ? undefined : await readControlFile(pgdata).catch(() => undefined);
  const known =
    control?.systemIdentifier === repository.cluster.systemIdentifier
      ? await realpath(pgdata!)
      : undefined;
  const { uid, gid } = await stat(known ?? catalog.path);
  return { host: hostname(), pgdata: known ?? '', uid, gid, mode: 0o700 };
}

class Importer {
  constructor(
    private readonly op: Operation,
    private readonly scratch: ScratchCluster,
    private readonly source: BackupContent['source'],
    private readonly compress: boolean,
  ) {}

  async run(step: ImportStep): Promise<ImportOutcome> {
    const { op } = this;
    const { name } = step.backup;

    // One that has been deleted since is not brought back.
    const earlier = await this.recordOf(step);
    if (earlier && earlier.status !== 'DONE' && earlier.status !== 'CORRUPT') {
      return { name, outcome: 'already imported', backup: earlier, problems: [] };
    }

    const { storedBytes, problems } = await importWal(op, step.backup, this.compress);
    if (!isFinished(step.backup)) {
      return { name, outcome: 'only its WAL', backup: undefined, problems };
    }

    try {
      const { id } = earlier ?? (await this.convert(step, storedBytes));
      const [backup] = await validateBackups(op, {
        select: (record) => record.id === id,
        recheck: true,
      });
      if (backup?.status === 'OK') op.log('info', `imported ${name} as ${nameOf(backup)}`);
      else problems.push(backup?.problem ?? 'it was deleted meanwhile');
      return { name, outcome: problems.length > 0 ? 'failed' : 'imported', backup, problems };
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA', 'CHAIN_BROKEN', 'WRONG_CLUSTER')) throw error;
      return { name, outcome: 'failed', backup: undefined, problems: [...problems, error.message] };
    }
  }

  private async convert(step: ImportStep, storedWalBytes: number): Promise<BackupRecord> {
    const { op, scratch, source, compress } = this;
    if (step.problem !== undefined) throw broken(step.problem);

    const chain = step.parent ? await this.chainFor(step, step.parent) : [];
    if (step.backup.mode !== 'archive') await this.rebuild(step);

    // An earlier try has the same start, which is how people name a backup.
    const { records } = op.repository;
    for (const record of (await records.load()).backups) {
      if (record.requestId === requestIdOf(step.backup) && record.status === 'ERROR') {
        await records.erase(record);
      }
    }
    return convertBackup(op, {
      old: step.backup,
      chain,
      scratch,
      source,
      compress,
      storedWalBytes,
    });
  }

  /** An INCR needs its own parent. The WAL of an ARCH continues whichever chain has come through. */
  private async chainFor(step: ImportStep, parent: ImportStep): Promise<DataBackup[]> {
    const catalog = await this.op.repository.records.load();
    const { mode, stop, timeline, startedAt } = step.backup;
    const history = historyIn(await this.op.repository.wal.histories(), timeline);

    const record = await this.recordOf(parent);
    const chain =
      mode === 'archive'
        ? catalog.newestValidChain(
            (tip) => tip.startedAt < startedAt && tip.wal.stop <= stop && isOnPath(tip, history),
          )
        : record && isUsable(record) && catalog.chainOf(record);
    if (!chain) throw broken(`it builds on ${parent.backup.name}, which is not imported`);
    return chain;
  }

  /** On a second run the scratch cluster has to catch up through backups that are imported. */
  private async rebuild(step: ImportStep): Promise<void> {
    if (step.parent && this.scratch.at !== step.parent.backup.name) await this.rebuild(step.parent);
    await this.scratch.apply(step.backup, this.op.signal);
  }

  private async recordOf({ backup }: ImportStep): Promise<BackupRecord | undefined> {
    const { backups } = await this.op.repository.records.load();
    return backups.find(
      ({ requestId, status }) => requestId === requestIdOf(backup) && status !== 'ERROR',
    );
  }
}

function broken(reason: string): PgmusterError {
  return new PgmusterError('CHAIN_BROKEN', reason, {
    hint: 'Its WAL is imported, and leads on from an earlier backup.',
  });
}
