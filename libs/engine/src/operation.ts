import { addAbortListener } from 'node:events';
import { availableParallelism } from 'node:os';

import type { Log, Progress } from '#common/log';
import type { BackupSource } from '#repository/backup-source';
import { Repository } from '#repository/repository';
import type { StoreLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';
import { locationAt, openStore } from '#storage/open-store';
import type { Patience } from '#storage/outage';
import { RateLimit, shareRate } from '#storage/rate-limit';

import { Fallbacks, fallbacksFor } from './fallbacks.js';
import { chooseGeneration, type GenerationWish } from './generations/choose.js';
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
  /** The same repository, for what only reads backups from it. */
  readonly source: BackupSource;
  /** Where archive_command copies WAL to, until a backup sweeps it into the repository. */
  readonly arclogPath: string | undefined;
  /** An ARCLOG_PATH that is neither read nor changed, with the sentence that tells the user why. */
  readonly unreadArclog?: { readonly path: string; readonly warning: string };
  /** The repository is one that nobody can change, as a bucket's past is. */
  readonly isReadOnly: boolean;
  /** Only the repository's WAL counts. What this host has, in any pg_wal too, is of a later time. */
  readonly ignoresLocalWal: boolean;
  /** The server's log directory. */
  readonly srvlogPath: string | undefined;
  /** Where the passphrase came from, if not from the environment. */
  readonly passphraseFile: string | undefined;
  readonly pool: WorkerPool;
  /** Set when the repository's reads fall back on mirrors. */
  readonly fallbacks?: Fallbacks;
  /** Opens another place, with the same limit and patience. */
  readonly openStore: (address: string) => ObjectStore;
  /** The other generations that work on the whole repository covers, newest first. None if the user has named one. */
  readonly otherGenerations: () => readonly Repository[];
  /** The same operation on another generation, without fallbacks. */
  readonly on: (generation: Repository) => Operation & AsyncDisposable;
}

export interface RepositorySettings extends GenerationWish {
  readonly backupPath: string;
  readonly arclogPath?: string;
  readonly srvlogPath?: string;
  /** The number of worker threads. */
  readonly jobs?: number;
  readonly passphraseFile?: string;
  /** In bytes a second, for all threads together. */
  readonly maxRate?: number;
  /** In milliseconds: how long to wait for a bucket that has gone away. Unset, a few seconds. */
  readonly patience?: number;
  /** The addresses of mirrors, from which to take what is damaged or missing. */
  readonly fallbacks?: readonly string[];
  /** The work needs no passphrase, and uses one only if there is one. */
  readonly mayStaySealed?: boolean;
}

/** More threads than this take more from the database than they give to the backup. */
const DEFAULT_MAX_JOBS = 4;

export async function openOperation(
  settings: RepositorySettings,
  surroundings: Surroundings,
): Promise<Operation & AsyncDisposable> {
  const { maxRate, fallbacks: addresses = [] } = settings;
  const limit = maxRate === undefined ? undefined : new RateLimit(shareRate(maxRate));
  const own = await openRepository(settings, limit, {
    ...surroundings,
    limit: settings.patience ?? 0,
  });
  const stores = (await fallbacksFor(own, addresses, surroundings.log)).map(({ store }) => store);
  const fallbacks = stores.length > 0 ? new Fallbacks(own, stores, surroundings.log) : undefined;
  return operationOn(fallbacks?.repository ?? own, settings, surroundings, { limit, fallbacks });
}

/** An operation on a repository that is open. */
export function operationOn(
  repository: Repository,
  settings: Omit<RepositorySettings, 'backupPath'>,
  { log, signal, progress }: Surroundings,
  { limit, fallbacks }: { limit?: RateLimit; fallbacks?: Fallbacks } = {},
): Operation & AsyncDisposable {
  const { arclogPath, srvlogPath, passphraseFile, patience = 0 } = settings;
  const jobs = settings.jobs ?? Math.min(availableParallelism(), DEFAULT_MAX_JOBS);
  const pool = new WorkerPool(
    { repository: repository.handle, rate: limit?.shared, fallbacks: fallbacks?.setUp },
    jobs,
    repository.store,
  );

  const { isPast } = repository;
  const open = (location: StoreLocation): ObjectStore =>
    openStore(location, limit, { log, signal, limit: patience });
  const stopWaiting = addAbortListener(signal, () => limit?.stop());
  return {
    log,
    signal,
    progress,
    repository,
    source: repository,
    isReadOnly: isPast,
    ignoresLocalWal: isPast,
    ...(isPast && arclogPath !== undefined
      ? {
          arclogPath: undefined,
          unreadArclog: {
            path: arclogPath,
            warning: `with --as-of, the WAL in ARCLOG_PATH, "${arclogPath}", is not replayed`,
          },
        }
      : { arclogPath }),
    srvlogPath,
    passphraseFile,
    pool,
    fallbacks,
    openStore: (address) => open(locationAt(address)),
    otherGenerations: () => (settings.generation === undefined ? repository.others(open) : []),
    on: (other) =>
      operationOn(
        other,
        { ...settings, generation: other.generation },
        { log, signal, progress },
        { limit },
      ),
    async [Symbol.asyncDispose]() {
      stopWaiting[Symbol.dispose]();
      repository.capabilities.outage?.stopWaiting();
      // A record cache that is not written costs later runs only some requests.
      await Promise.all([pool.stop(), repository.records.saveCache().catch(() => {})]);
      fallbacks?.[Symbol.dispose]();
    },
  };
}

/** Opens the generation that the settings lead to. */
export async function openRepository(
  settings: RepositorySettings,
  limit?: RateLimit,
  patience?: Patience,
): Promise<Repository> {
  const open = (location: StoreLocation): ObjectStore => openStore(location, limit, patience);
  const first = await Repository.open(
    open(locationAt(settings.backupPath)),
    settings.passphraseFile,
    settings.mayStaySealed,
  );
  return chooseGeneration([...first.others(open), first], settings);
}

/** Does work in the operation's generation, and then in each of its others. */
export async function inEachGeneration<T>(
  op: Operation,
  work: (op: Operation) => Promise<T>,
): Promise<T[]> {
  const results = [await work(op)];
  for (const generation of op.otherGenerations()) {
    await using other = op.on(generation);
    results.push(await work(other));
  }
  return results;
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
