/** Keeps a revert and a restore of the same cluster apart. */
import { sql, type Kysely } from 'kysely';

import { PgmusterError } from '#common/errors';
import { isDryRun } from '#workflows/title';

import type { Tables, WorkflowRow } from '../database/schema.js';
import type { RestoreRequestDto } from './request.dto.js';

type Work = Pick<WorkflowRow, 'kind' | 'agent' | 'request'>;

/** Whether `open` must end before `wanted` may begin. A preview is in nobody's way. */
export function standsInTheWay(open: Work, wanted: Work): boolean {
  if (wanted.kind === 'revert') return replacesServerOf(open, wanted);
  return open.kind === 'revert' && !isDryRun(open.request) && replacesServerOf(wanted, open);
}

function replacesServerOf(restore: Work, revert: Work): boolean {
  const { pgdata, confirm, dryRun, forgetOld, standby } = restore.request as RestoreRequestDto;
  if (restore.kind !== 'restore' || dryRun || forgetOld) return false;
  if (standby && restore.agent !== revert.agent) return false;
  // A directory that has to be confirmed may be the cluster's own.
  return pgdata === undefined || confirm !== undefined;
}

/** `row` is open in this transaction. The lock is the one under which restores are admitted. */
export async function assertNoRevertBesideRestore(
  transaction: Kysely<Tables>,
  row: WorkflowRow,
): Promise<void> {
  if (row.kind !== 'revert' && row.kind !== 'restore') return;

  await sql`SELECT pg_advisory_xact_lock(hashtext('pgmuster restore'), hashtext(${row.cluster}))`.execute(
    transaction,
  );
  const open = await transaction
    .selectFrom('workflows')
    .select(['id', 'kind', 'agent', 'request'])
    .where('cluster', '=', row.cluster)
    .where('kind', 'in', ['restore', 'revert'])
    .where('finishedAt', 'is', null)
    .execute();
  const other = open.find((one) => standsInTheWay(one, row));
  if (!other) return;

  throw new PgmusterError('CONFLICT', `a ${other.kind} of "${row.cluster}" is under way`, {
    facts: { workflow: other.id },
    hint: `Wait for the end of the workflow ${other.id}, or cancel it.`,
  });
}
