import { sql, type RawBuilder } from 'kysely';

import type { CopyFacts } from '#catalog/health/evidence';
import type { ErrorReport } from '#common/errors';
import { formatIsoTime } from '#common/time';
import type { NamedCopy } from '#workflows/copy-site';

import { deadlineOf } from '../policies/deadlines.js';
import type { PolicyDto } from '../policies/policy.dto.js';
import type { NamedCopyDto } from './named-copy.dto.js';

/** A named copy as its agent reports it, with its step in the last workflow that tried to refresh it. */
export interface StoredNamedCopy {
  readonly copy: NamedCopy;
  readonly agent: string;
  readonly host: string;
  /** When the workflow that made the present copy ended, by the API's clock. */
  readonly madeAt: number | null;
  readonly last: {
    readonly id: string;
    /** In milliseconds since 1970. */
    readonly createdAt: number;
    readonly finishedAt: number;
    /** Null if the step has succeeded. */
    readonly error: ErrorReport | null;
  } | null;
}

/** The `StoredNamedCopy` list of the cluster `c`, or null. */
export function storedNamedCopies(): RawBuilder<unknown> {
  return sql`(
    SELECT json_agg(json_build_object('copy', n, 'agent', s.agent, 'host', a.host, 'madeAt', (
             SELECT (extract(epoch FROM finished_at) * 1000)::float8 FROM pgmuster.workflows
              WHERE id = (n->'current'->>'workflowId')::uuid), 'last', (
             SELECT json_build_object('id', w.id, 'error', step->'error',
                      'createdAt', (extract(epoch FROM w.created_at) * 1000)::float8,
                      'finishedAt', (extract(epoch FROM w.finished_at) * 1000)::float8)
               FROM pgmuster.workflows w,
                    ROWS FROM (json_array_elements(w.graph), json_array_elements(w.steps)) AS pair (planned, step)
              WHERE w.cluster = c.name AND w.kind = 'refresh-copy' AND w.finished_at IS NOT NULL
                AND planned->'params'->>'name' = n->>'name' AND planned->'stage'->>'agent' = s.agent
                AND step->>'state' IN ('succeeded', 'failed')
              ORDER BY w.sequence DESC LIMIT 1)) ORDER BY n->>'name', s.agent)
      FROM pgmuster.clusters s JOIN pgmuster.agents a ON a.name = s.agent, json_array_elements(s.copy_site->'named') n
     WHERE s.name = c.name)`;
}

export function describeNamedCopy(stored: StoredNamedCopy): NamedCopyDto {
  const { copy, agent, host, madeAt, last } = stored;
  // The retry of an older workflow may have refreshed it since, or an agent that was given up on.
  const isMended = last && madeAt !== null && madeAt >= last.finishedAt;
  const failure =
    last?.error && !isMended
      ? {
          workflowId: last.id,
          finishedAt: formatIsoTime(last.finishedAt),
          message: last.error.message,
          hint: last.error.hint,
        }
      : null;
  return { ...copy, agent, host, failure };
}

/** What the judge needs of a copy. `scheduledAt` is when the policy got its present copy schedule. */
export function factsOfCopy(
  stored: StoredNamedCopy,
  cluster: string,
  policy: PolicyDto | undefined,
  scheduledAt: number | undefined,
): CopyFacts {
  const { name, problem, current, failure } = describeNamedCopy(stored);
  const { last } = stored;
  // Nothing says since when a copy that was never refreshed has been in its agent's file.
  const dueAt =
    current && scheduledAt !== undefined
      ? deadlineOf(policy, cluster, ['copy'], {
          at: Math.max(scheduledAt, Date.parse(current.refreshedAt)),
          takes: last ? last.finishedAt - last.createdAt : 0,
        })
      : null;
  return { name, problem, failure, dueAt };
}
