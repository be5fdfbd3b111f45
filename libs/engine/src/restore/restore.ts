import { hostname } from 'node:os';

import { nameOf } from '#catalog/backup-record';
import { isUnwritable, messageOf } from '#common/errors';
import { resolveLinks } from '#common/files';
import { describePoint } from '#postgres/recovery-target';
import { loadChainImage, type ChainImage } from '#repository/chain-image';
import type { Lease, LeaseRequest } from '#repository/leases';

import type { Operation } from '../operation.js';
import { assertConfined } from './confinement.js';
import { assertStopped } from './destination-guards.js';
import { ownerFor } from './file-access.js';
import { assertRoom } from './free-space.js';
import { WalKeeper } from './keep-wal.js';
import { planRestore, type RestorePlan } from './plan.js';
import { Rebuild } from './rebuild.js';
import { writeRecoverySettings } from './recovery-settings.js';
import { isRestoredFor } from './restore-marker.js';
import type { RestoreRequest } from './restore-request.js';
import { chooseWalSupply, copyWalToArchive, supplyWal } from './supply-wal.js';
import { provePlan } from './verify-chain.js';

/**
 * Replaces the destination with a cluster that recovers to the target when it is started. `approve`
 * sees each plan first, and may throw.
 */
export async function restore(
  op: Operation,
  request: RestoreRequest,
  approve?: (plan: RestorePlan) => void | Promise<void>,
): Promise<RestorePlan> {
  const pgdata = await resolveLinks(request.pgdata);
  await assertStopped(pgdata);
  op.pool.warmUp();

  // A frozen restore would go on writing when it thaws, so its lock lasts as long as it lives.
  const lock = `restore ${hostname()}:${pgdata}`;
  const operation = restoreLeaseName(request.requestId);
  await using _lock = await leaseIfWritable(op, { operation, lock, whileAlive: true });

  const first = await planRestore(op, request);
  if (isRestoredFor(first.destination.marker, request.requestId)) return first;

  await using held = new AsyncDisposableStack();
  let loading: Promise<ChainImage> | undefined;
  const plan = await provePlan(op, first, async (candidate) => {
    await approve?.(candidate);
    held.use(await holdChain(op, candidate.chain, operation));
    // While the threads verify. Should it fail, they will say why.
    loading = loadChainImage(op.repository, candidate.chain);
    loading.catch(() => {});
  });
  announce(op, plan);

  const image = await loading!;
  assertConfined(op, plan, image);
  const owner = await ownerFor(op, plan);
  const supply = await chooseWalSupply(op, plan, owner);
  await assertRoom(op, plan, image, supply.by === 'copies' ? plan.journey.segments.length : 0);
  const keeper = await WalKeeper.save(op, plan);
  if (supply.by === 'cp') await copyWalToArchive(op, plan, owner);
  await assertStopped(pgdata);
  op.signal.throwIfAborted();

  // Everything is proven. From here until the last step, the directory cannot be started.
  const rebuild = await Rebuild.begin(op, plan, image, keeper);
  await rebuild.writeFiles();
  const restoreCommand = await supplyWal(op, plan, supply, keeper, rebuild.access);
  await writeRecoverySettings(op, plan, restoreCommand, rebuild.access);
  await rebuild.finish();
  return plan;
}

/** Finds what would stop a restore, while the destination's server may still run. */
export async function rehearseRestore(op: Operation, request: RestoreRequest): Promise<void> {
  await using held = new AsyncDisposableStack();
  const plan = await provePlan(op, await planRestore(op, request), async ({ chain }) => {
    held.use(await holdChain(op, chain));
  });
  const image = await loadChainImage(op.repository, plan.chain);
  assertConfined(op, plan, image);
  await assertRoom(op, plan, image, 0);
}

/** Keeps a chain, and the WAL after it, from retention. */
export function holdChain(
  op: Operation,
  chain: ReadonlyArray<{ readonly id: string }>,
  operation = 'restore',
): Promise<Lease | undefined> {
  return leaseIfWritable(op, { operation, holds: chain.map(({ id }) => id), whileAlive: true });
}

/** A LOCKED error has this as its `operation` fact, which tells a job's twin from a rival. */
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
    if (request.holds) {
      op.log('warning', `cannot protect the backups from deletion meanwhile: ${messageOf(error)}`);
    }
    return undefined;
  }
}

function announce({ log }: Operation, plan: RestorePlan): void {
  for (const warning of plan.warnings) log('warning', warning);
  const target = describePoint(plan.request.target.point);
  log(
    'info',
    `restoring ${nameOf(plan.chain[0]!)}, to recover to ${target} on timeline ${plan.history.timeline}`,
  );
}
