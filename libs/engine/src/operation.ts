import { addAbortListener } from 'node:events';
import { availableParallelism } from 'node:os';

import type { Log, Progress } from '#common/log';
import { Repository } from '#repository/repository';
import { locationAt, openStore } from '#storage/open-store';
import { RateLimit, shareRate } from '#storage/rate-limit';

import { WorkerPool } from './pool/worker-pool.js';

/** What the caller of an operation supplies. */
export interface Surroundings {
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly progress?: (progress: Progress) => void;
}

/** What every operation on a repository works with. */
export interface Operation extends Surroundings {
  readonly repository: Repository;
  /** Where archive_command copies WAL to, until a backup sweeps it into the repository. */
  readonly arclogPath: string | undefined;
  /** The server's log directory. */
  readonly srvlogPath: string | undefined;
  /** Where the passphrase came from, if not from the environment. */
  readonly passphraseFile: string | undefined;
  readonly pool: WorkerPool;
}

export interface RepositorySettings {
  readonly backupPath: string;
  readonly arclogPath?: string;
  readonly srvlogPath?: string;
  /** The number of worker threads. */
  readonly jobs?: number;
  readonly passphraseFile?: string;
  /** In bytes a second, for all threads together. */
  readonly maxRate?: number;
}

/** More threads than this take more from the database than they give to the backup. */
const DEFAULT_MAX_JOBS = 4;

export async function openOperation(
  settings: RepositorySettings,
  surroundings: Surroundings,
): Promise<Operation & AsyncDisposable> {
  const { arclogPath, srvlogPath, passphraseFile, maxRate } = settings;
  const limit = maxRate === undefined ? undefined : new RateLimit(shareRate(maxRate));
  const repository = await openRepository(settings, limit);
  const jobs = settings.jobs ?? Math.min(availableParallelism(), DEFAULT_MAX_JOBS);
  const pool = new WorkerPool({ repository: repository.handle, rate: limit?.shared }, jobs);

  const stopWaiting = addAbortListener(surroundings.signal, () => limit?.stop());
  return {
    ...surroundings,
    repository,
    arclogPath,
    srvlogPath,
    passphraseFile,
    pool,
    [Symbol.asyncDispose]: () => {
      stopWaiting[Symbol.dispose]();
      return pool.stop();
    },
  };
}

export function openRepository(
  settings: RepositorySettings,
  limit?: RateLimit,
): Promise<Repository> {
  return Repository.open(
    openStore(locationAt(settings.backupPath), limit),
    settings.passphraseFile,
  );
}

/** The same operation, which also ends when one of `signals` aborts. */
export function endingWith(op: Operation, ...signals: AbortSignal[]): Operation {
  return { ...op, signal: AbortSignal.any([op.signal, ...signals]) };
}

/** Reports a phase as begun, and returns the function that counts its bytes. */
export function trackProgress(
  op: Operation,
  phase: string,
  totalBytes: number,
): (bytes: number) => void {
  let doneBytes = 0;
  const advance = (bytes: number): void => {
    doneBytes += bytes;
    op.progress?.({ phase, doneBytes, totalBytes });
  };
  advance(0);
  return advance;
}
