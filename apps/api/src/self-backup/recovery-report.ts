import { formatLocalTime } from '#common/time';
import { sum } from '#common/units';

import type { WorkflowRow } from '../database/schema.js';
import type { StoredCopy } from './copy-store.js';
import type { Losses } from './load.js';

/** What a recovery has brought back, or would. */
export interface Findings {
  readonly copy: StoredCopy;
  /** How many newer copies are damaged. */
  readonly passedOver: number;
  readonly losses: Losses;
  readonly closed: ReadonlyArray<Pick<WorkflowRow, 'id' | 'kind' | 'cluster'>>;
}

const COUNTED = ['tokens', 'policies', 'agents', 'webhooks', 'workflows', 'audit'];

const MAX_LISTED = 20;

export function describeFindings(
  { copy, passedOver, losses, closed }: Findings,
  verb: 'recovered' | 'would recover',
): string {
  const counts = COUNTED.map((name) => {
    const { rows = [], parts = [] } = copy.tables.find((table) => table.name === name) ?? {};
    return `${name}: ${rows.length + sum(parts, (part) => part.rows) - (losses.get(name) ?? 0)}`;
  });
  const unlisted = closed.length - MAX_LISTED;
  return [
    `${verb} the server ${copy.host} as it was at ${formatLocalTime(copy.savedAt)}`,
    counts.join(', '),
    ...(passedOver > 0
      ? [
          `WARNING: what was saved later is damaged, in ${passedOver} file(s): check the policies, and which tokens are revoked`,
        ]
      : []),
    ...[...losses].map(
      ([table, rows]) => `WARNING: ${rows} row(s) of ${table} are lost to damage in the backup`,
    ),
    ...closed
      .slice(0, MAX_LISTED)
      .map(
        ({ id, kind, cluster }) =>
          `closed the ${kind}${cluster ? ` of ${cluster}` : ''} that was open: ${id}`,
      ),
    ...(unlisted > 0 ? [`closed ${unlisted} more workflow(s) that were open`] : []),
  ].join('\n');
}
