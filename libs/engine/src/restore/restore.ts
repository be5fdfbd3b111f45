import { hostname } from 'node:os';

import { nameOf } from '#catalog/backup-record';
import { isUnwritable, messageOf } from '#common/errors';
import { resolveLinks } from '#common/files';
import { parseLsn } from '#postgres/wal/lsn';
import { describePoint } from '#postgres/wal/recovery-target';
import type { Lease, LeaseRequest } from '#repository/leases/leases';
import type { ChainImage } from '#repository/packs/chain-image';

import { noteSighting } from '../journal/sightings.js';
import type { Operation } from '../operation.js';
import { isRestoredFor } from '../restore-marker.js';
import { openStash, useStash } from './build/fetch-once.js';
import { provePlan } from './build/prove-chain.js';
import { copyWalToArchive } from './build/supply-wal.js';
import { completePlan, type FullPlan } from './decide/full-plan.js';
import { plannedLanding } from './decide/landing.js';
import { planRestore, type RestorePlan } from './decide/plan.js';
import { assertStopped } from './observe/destination-guards.js';
import { assertUntouched } from './observe/destination.js';
import { lockDirectory } from './observe/directory-lock.js';
import { assertOwnDirectory } from './observe/identity.js';
import type { RestoreRequest } from './restore-request.js';
import { WalKeeper } from './swap/keep-wal.js';
import { settleKept } from './swap/kept-cluster.js';
import { replaceCluster } from './swap/replace-cluster.js';

/**
 * Replaces the destination with a cluster that recovers to the target when it is started. `approve`
 * sees each plan first, and may throw.
 */
export async function restore(
  op: Operation,
  request: RestoreRequest,
  approve?: (plan: RestorePlan) => void | Promise<void>,
): Promise<RestorePlan & Partial<FullPlan>> {
  const pgdata = await resolveLinks(request.pgdata);
  await assertStopped(pgdata);
  op.pool.warmUp();

  // A frozen restore would go on writing when it thaws, so its lock lasts as long as it lives.
  const lock = `restore ${hostname()}:${pgdata}`;
  const operation = restoreLeaseName(request.requestId);
  await using _lease = await leaseIfWritable(op, { operation, exclusive: lock, whileAlive: true });
  await using _lock = await lockDirectory(pgdata);
  await assertOwnDirectory(op.source, pgdata);
  await settleKept(pgdata, op.log);

  // A workflow has one for all its steps.
  await using stash = op.repository.remote?.hasStash ? undefined : await openStash(op, pgdata);
  if (stash) useStash(op, stash);

  const first = await planRestore(op, request);
  if (isRestoredFor(first.destination.marker, request.requestId)) return first;

  await using held = new AsyncDisposableStack();
  let loading: Promise<ChainImage> | undefined;
  const hold = async (candidate: RestorePlan): Promise<void> => {
    await approve?.(candidate);
    held.use(await holdChain(op, candidate.chain, operation));
    // While the threads verify. Should it fail, they will say why.
    loading = op.source.files(candidate.chain);
    loading.catch(() => {});
  };
  const verified = await provePlan(op, first, { hold });
  const plan = await completePlan(op, verified, await loading!);
  announce(op, plan);

  const keeper = await WalKeeper.save(op, plan);
  if (plan.supply.by === 'cp') await copyWalToArchive(op, plan, plan.owner);
  await noteRestore(op, plan);
  await assertUntouched(plan.destination);
  op.signal.throwIfAborted();

  try {
    await replaceCluster(op, plan, keeper);
    return plan;
  } catch (error) {
    await settleKept(pgdata, op.log).catch((failure: unknown) =>
      op.log(
        'warning',
        `"pgmuster restore --undo" has yet to put the old cluster back: ${messageOf(failure)}`,
      ),
    );
    throw error;
  }
}

/** Says in advance whether the timeline that this restore begins will be the cluster's or a copy's. */
async function noteRestore({ repository }: Operation, plan: RestorePlan): Promise<void> {
  const kind = plan.decision.journal;
  if (kind === 'nothing') return;

  const { timeline, known, from, to } = plannedLanding(plan);
  await noteSighting(repository, {
    kind,
    pgdata: plan.destination.pgdata,
    timeline,
    known,
    landing: { from: parseLsn(from), to: to === null ? null : parseLsn(to) },
  });
}

/**
 * Proves all that a restore proves, while the destination's server may still run. With `isDry` it
 * writes nothing at all; without, it holds the chain meanwhile and records what it finds rotten.
 */
export async function checkRestore(
  op: Operation,
  request: RestoreRequest,
  { isDry }: { isDry: boolean },
): Promise<FullPlan> {
  await using held = new AsyncDisposableStack();
  const hold = async ({ chain }: RestorePlan): Promise<void> => {
    if (!isDry) held.use(await holdChain(op, chain));
  };
  const plan = await provePlan(op, await planRestore(op, request), { hold, isDry });
  return await completePlan(op, plan, await op.source.files(plan.chain));
}

/** Keeps a chain, and the WAL after it, from retention. */
export function holdChain(
  op: Operation,
  chain: ReadonlyArray<{ readonly id: string }>,
  operation = 'restore',
): Promise<Lease | undefined> {
  return leaseIfWritable(op, { operation, holds: chain.map(({ id }) => id), whileAlive: true });
}

/** A LOCKED error has this as its `operation` fact, which tells a duplicate of a job from another restore. */
export function restoreLeaseName(requestId: string | undefined): string {
  return requestId === undefined ? 'restore' : `restore (workflow ${requestId})`;
}

/** A read-only or full repository must not stop a restore. */
export async function leaseIfWritable(
  op: Operation,
  request: LeaseRequest,
): Promise<Lease | undefined> {
  try {
    return await op.repository.leases.acquire(request);
  } catch (error) {
    if (!isUnwritable(error)) throw error;
    if (request.holds && !op.isReadOnly) {
      op.log('warning', `cannot protect the backups from deletion meanwhile: ${messageOf(error)}`);
    }
    return undefined;
  }
}

function announce({ log }: Operation, plan: FullPlan): void {
  const { wayBack, supply, inventory } = plan;
  for (const warning of plan.warnings) log('warning', warning);
  if (wayBack.reason && !wayBack.isForced) log('notice', wayBack.reason);
  if (supply.by === 'copies' && supply.reason) {
    log('notice', `${supply.reason}, so the WAL is copied into pg_wal`);
  }

  const why = inventory.histories.size > 1 ? ` (${plan.timelineReason})` : '';
  const target = describePoint(plan.request.target.point);
  log(
    'info',
    `restoring ${nameOf(plan.chain[0]!)}, to recover to ${target} on timeline ${plan.history.timeline}${why}`,
  );
}
