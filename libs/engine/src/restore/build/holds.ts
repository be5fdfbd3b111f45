import { isUnwritable, messageOf } from '#common/errors';
import { Lease, type LeaseRequest } from '#repository/leases/leases';

import type { Operation } from '../../operation.js';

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
