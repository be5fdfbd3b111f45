import { SECOND } from '#common/units';

import type { WorkflowRow } from '../database/schema.js';

type Times = Pick<WorkflowRow, 'createdAt' | 'finishedAt' | 'idleSeconds'>;

/**
 * How long a workflow took, without the time in which it lay failed or cancelled before a retry.
 * Null while it is open, and for one that was retried before the API kept that time.
 */
export function secondsTaken({ createdAt, finishedAt, idleSeconds }: Times): number | null {
  if (finishedAt === null || idleSeconds === null) return null;
  const open = (finishedAt.getTime() - createdAt.getTime()) / SECOND;
  return Math.max(0, Math.round(10 * (open - idleSeconds)) / 10);
}
