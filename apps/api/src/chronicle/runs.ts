import { sql, type Insertable, type Kysely } from 'kysely';

import { isDryRun, titleOf } from '#workflows/title';
import { recoverySecondsOf } from '#workflows/workflows';

import type { Tables, WorkflowRow } from '../database/schema.js';
import { errorOf } from '../workflows/step-state.js';

const BATCH_SIZE = 500;

/** An index of the workflows has this very condition. */
const IS_DUE = sql<boolean>`chronicled_run < run AND (kind IN ('drill', 'restore', 'rescue', 'revert') OR kind = 'backup' AND state = 'failed')`;

type Entry = Insertable<Tables['chronicleRuns']>;

/**
 * Copies the runs that have ended into the chronicle. Whatever deletes or reopens a workflow calls
 * this first, and so does a report. It is safe to run twice at once.
 */
export async function chronicleRuns(database: Kysely<Tables>): Promise<void> {
  let rows: WorkflowRow[];
  do {
    rows = await database
      .selectFrom('workflows')
      .selectAll()
      .where(sql<boolean>`(${IS_DUE})`)
      .where('finishedAt', 'is not', null)
      .where('cluster', 'is not', null)
      .orderBy('sequence')
      .limit(BATCH_SIZE)
      .execute();
    if (rows.length === 0) return;

    const entries = rows.filter(isOfNote).map(entryOf);
    if (entries.length > 0) {
      await database
        .insertInto('chronicleRuns')
        .values(entries)
        .onConflict((conflict) => conflict.doNothing())
        .execute();
    }
    await sql`
      UPDATE pgmuster.workflows w SET chronicled_run = greatest(chronicled_run, t.run)
        FROM unnest(${rows.map(({ id }) => id)}::uuid[], ${rows.map(({ run }) => run)}::int[]) AS t (id, run)
       WHERE w.id = t.id`.execute(database);
  } while (rows.length === BATCH_SIZE);
}

/** A dry run restores nothing, and nor does giving up a kept cluster. */
function isOfNote({ request }: WorkflowRow): boolean {
  return !isDryRun(request) && (request as { forgetOld?: boolean }).forgetOld !== true;
}

function entryOf(row: WorkflowRow): Entry {
  const { id, run, cluster, kind, state, startedBy, agent, request, steps } = row;
  const results = Object.fromEntries(steps.flatMap(({ result }) => Object.entries(result ?? {})));
  const { backupId, plan } = results as { backupId?: string; plan?: { target: string } };
  return {
    workflowId: id,
    run,
    cluster: cluster!,
    kind,
    title: titleOf(row),
    state: state as Entry['state'],
    startedBy,
    agent,
    startedAt: row.retriedAt ?? row.createdAt,
    finishedAt: row.finishedAt!,
    subject: storable((request as { mode?: string }).mode ?? plan?.target),
    backupId: backupId ?? null,
    recoverySeconds: recoverySecondsOf(steps) ?? null,
    problem: storable(state === 'failed' ? errorOf(steps)?.message : null),
  };
}

/** JSON holds a NUL, and a column of text refuses it. */
export function storable(text: string | null | undefined): string | null {
  return text?.replaceAll('\0', ' ') ?? null;
}
