import { Catalog } from '#catalog/catalog';
import { PgmusterError } from '#common/errors';

import type { Operation } from '../../operation.js';
import { refuseDestination } from '../observe/destination-guards.js';
import { observeDestination, type Destination } from '../observe/destination.js';
import type { RestoreRequest } from '../restore-request.js';
import { decideDestination, intentOf, type DestinationDecision } from './decide-destination.js';

/** Where a restore is to go: what was asked for, what is there, and what becomes of that. */
export interface Site {
  readonly request: RestoreRequest;
  readonly destination: Destination;
  readonly decision: DestinationDecision;
}

/** Observes the destination and decides on it. Throws if the restore must not go there. */
export async function findSite(
  op: Operation,
  request: RestoreRequest,
  catalog: Catalog,
): Promise<Site> {
  const destination = await observeDestination(op, request, catalog);
  const decision = decideDestination(destination, intentOf(request, op.ignoresLocalWal));
  const { pgdata, walLink, tablespaceFolders, usedByOthers } = destination;

  // A copy made with cp has the original's links, and emptying it would follow them.
  const shared = usedByOthers.find((path) => [walLink, ...tablespaceFolders].includes(path));
  if (shared !== undefined && !decision.ownsLinks) {
    throw refuseDestination(
      `"${pgdata}" links to "${shared}", which the backed-up cluster uses`,
      { pgdata, shared },
      'Remove that link from the destination, or choose an empty directory.',
    );
  }
  // A copy has no archiving and another port, which the cluster itself must never get.
  if (decision.refusal === 'copy over the cluster') {
    throw refuseDestination(
      destination.copy === 'backed up elsewhere'
        ? `"${pgdata}" has been backed up since it was made as a copy, and is no place for another`
        : `"${pgdata}" is the cluster's own data directory, and no place for a copy`,
      { pgdata },
      'Give the copy a new directory with -D.',
    );
  }
  if (decision.refusal === 'copy over a running server') {
    throw new PgmusterError(
      'SERVER_RUNNING',
      `the server on "${pgdata}" is no mere copy, so it is not stopped for one`,
      {
        facts: { pgdata },
        hint: 'Nothing was changed. Give the copy a new directory with -D, or stop that server yourself.',
      },
    );
  }
  return { request, destination, decision };
}

export function isReplayedOnRequest({ wal }: DestinationDecision): boolean {
  return wal.action === 'replay' && wal.isOnRequest;
}

/** The destination's timeline, if that counts as the cluster's. */
export function trustedTimeline({ destination, decision }: Site): number | undefined {
  if (decision.wal.action !== 'replay') return undefined;
  return decision.wal.isOnRequest ? destination.timeline : destination.ownTimeline;
}
