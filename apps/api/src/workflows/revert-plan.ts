/** The workflow that takes transactions back in the running database. */
import type { Kysely } from 'kysely';

import { resolveRevert } from '#catalog/revert-fields';
import { PgmusterError, explain } from '#common/errors';
import { inRequestTerms } from '#settings/reader-terms';
import { graphOf } from '#workflows/graphs';
import { RESTORE_PATIENCE } from '#workflows/jobs';
import { withFixedSpan } from '#workflows/revert-steps';

import type { Placement } from '../clusters/clusters.service.js';
import { assertAgentCan, hostsOf } from '../clusters/members.js';
import type { Tables, WorkflowRow } from '../database/schema.js';
import { invalidRequest } from '../http/problem.js';
import type { Plan } from './plan.js';
import { primaryOf } from './posting.js';
import type { RevertRequestDto } from './request.dto.js';

/**
 * It runs on the primary's agent, and never follows a failover. The new primary may have lost the
 * transaction, and given its id to another.
 */
export function planRevert(cluster: Placement, request: RevertRequestDto): Plan {
  const { confirm, ofPreview: _, database, ...fields } = request;
  if (!database) throw invalidRequest('a revert needs database');
  const params = { ...checked(cluster, fields), database, deadline: Date.now() + RESTORE_PATIENCE };
  if (confirm !== undefined || !request.dryRun) assertRevertConfirmed(cluster.name, confirm);
  assertHasPrimary(cluster);
  assertAgentCan(cluster, 'revert', 'a rescue brings the old rows back beside the running ones');

  const posting = { primary: primaryOf(cluster), moves: 0, reason: null };
  return { kind: 'revert', cluster, request, graph: graphOf('revert', params), posting };
}

/** A retry is for the same server in the same history, where the same ids mean the same transactions. */
export function assertMayRetryRevert(
  { request, posting, agent }: WorkflowRow,
  cluster: Placement,
  confirm: string | undefined,
): void {
  if ('confirm' in request) assertRevertConfirmed(cluster.name, confirm);
  if (cluster.agent === agent && primaryOf(cluster) === posting?.primary) return;
  throw otherHistory(cluster.name, 'when this revert was asked for');
}

/** So is a revert that names its preview. Any other workflow passes. */
export async function assertAsPreviewed(
  transaction: Kysely<Tables>,
  { cluster, request, posting }: WorkflowRow,
): Promise<void> {
  const { ofPreview } = request as RevertRequestDto;
  if (ofPreview === undefined) return;

  const preview = await transaction
    .selectFrom('workflows')
    .select('posting')
    .where('id', '=', ofPreview)
    .where('cluster', '=', cluster)
    .where('kind', '=', 'revert')
    .executeTakeFirst();
  if (!preview) throw invalidRequest('ofPreview must be the id of a revert of this cluster');
  if (preview.posting?.primary !== posting?.primary) throw otherHistory(cluster!, 'at the preview');
}

function otherHistory(name: string, when: string): PgmusterError {
  return new PgmusterError('CONFLICT', `the primary of "${name}" is not as it was ${when}`, {
    facts: { cluster: name },
    hint: `After a failover or a restore, an id may be another transaction's. GET /v1/clusters/${name}/events lists them as they are now. Then begin with a new preview.`,
  });
}

function checked<Fields extends RevertRequestDto>({ name }: Placement, fields: Fields): Fields {
  try {
    resolveRevert(fields, { needsOffset: true });
    return withFixedSpan(fields, { needsOffset: true });
  } catch (thrown) {
    const error = explain(thrown);
    throw error.amended({ hint: inRequestTerms(error.hint, name) });
  }
}

function assertRevertConfirmed(name: string, confirm: string | undefined): void {
  if (confirm === name) return;

  const problem =
    confirm === undefined
      ? `this revert would change rows in the running cluster "${name}"`
      : `"${confirm}" is not the name of this cluster`;
  throw new PgmusterError('CONFIRMATION_REQUIRED', problem, {
    facts: { cluster: name },
    hint: `Give \`confirm\` as "${name}". A revert with \`dryRun\` shows what it would write.`,
  });
}

/** With one host, its agent knows better than its last heartbeat whether the server runs. */
function assertHasPrimary(cluster: Placement): void {
  if (hostsOf(cluster).length <= 1 || primaryOf(cluster) !== undefined) return;

  throw new PgmusterError('CONFLICT', `no agent of "${cluster.name}" has a running primary`, {
    facts: { cluster: cluster.name },
    hint: `A revert writes to the primary. GET /v1/clusters/${cluster.name} shows each server. Ask again when one is the primary.`,
  });
}
