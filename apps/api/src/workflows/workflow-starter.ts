import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';

import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql, type Insertable, type Kysely } from 'kysely';

import { inRuns, succeedsWithin } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import type { Selector } from '#common/selector';
import { SECOND } from '#common/units';

import { onlineSince } from '../agents/agents.service.js';
import type { Principal } from '../auth/caller.js';
import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import type { Tables, WorkflowRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { PoliciesService } from '../policies/policies.service.js';
import { AgentQueues } from './agent-queues.js';
import { assertOnlyRestore } from './patroni-members.js';
import { QUEUE_PATIENCE, assertQueueIsUp } from './queue-check.js';
import { assertAsPreviewed } from './revert-plan.js';
import { assertNoRevertBesideRestore } from './revert-turn.js';
import { queuedStep, stopped } from './step-state.js';
import type { Plan } from './plan.js';

export interface Origin {
  readonly caller: Principal;
  readonly idempotencyKey: string | undefined;
}

type NewRow = Insertable<Tables['workflows']>;
type Started = Plan & Pick<NewRow, 'startedBy' | 'parentId' | 'idempotencyKey'>;

/** Records workflows, and hands them to the queue as the limits on concurrent work allow. */
@Injectable()
export class WorkflowStarter implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly policies: PoliciesService,
    private readonly queues: AgentQueues,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(SECOND / 2, 'admit waiting workflows', () => this.admit());
  }

  /** Returns the id of the workflow. */
  start(plan: Plan, origin: Origin): Promise<string> {
    const { kind, cluster, request } = plan;
    return this.once(
      { kind, cluster: cluster.name, request },
      origin,
      async (transaction, fields) => {
        const rows = await this.record([{ ...plan, ...fields }], transaction);
        for (const row of rows) {
          await assertOnlyRestore(transaction, row);
          await assertNoRevertBesideRestore(transaction, row);
          await assertAsPreviewed(transaction, row);
        }
        return rows;
      },
    );
  }

  /** One workflow that gathers a backup of each cluster. */
  startFleet(
    request: object,
    selector: Selector,
    plans: readonly Plan[],
    origin: Origin,
  ): Promise<string> {
    return this.once(
      { kind: 'fleet-backup', cluster: null, request },
      origin,
      async (transaction, fields) => {
        const parent = await insert(transaction, [
          {
            ...fields,
            id: randomUUID(),
            kind: 'fleet-backup',
            labels: JSON.stringify(selector),
            request: JSON.stringify(request),
            graph: '[]',
            steps: '[]',
            state: 'running',
            limited: false,
            admitted: true,
          },
        ]);
        const children = parent.flatMap(({ id, startedBy }) =>
          plans.map((plan) => ({ ...plan, parentId: id, startedBy })),
        );
        return [...parent, ...(await this.record(children, transaction))];
      },
    );
  }

  async record(plans: readonly Started[], transaction: Kysely<Tables>): Promise<WorkflowRow[]> {
    const hasLimits = await this.hasLimits(transaction);
    return insert(
      transaction,
      plans.map(({ cluster, request, graph, posting, refusal, ...fields }): NewRow => {
        const limited = !graph[0]!.urgent;
        const steps = graph.map(queuedStep);
        return {
          ...fields,
          id: randomUUID(),
          cluster: cluster.name,
          agent: cluster.agent,
          labels: JSON.stringify(cluster.labels),
          request: JSON.stringify(request),
          graph: JSON.stringify(graph),
          posting: posting ? JSON.stringify(posting) : null,
          limited,
          admitted: !refusal && !(limited && hasLimits),
          state: refusal ? 'failed' : 'queued',
          steps: JSON.stringify(refusal ? stopped(steps, refusal) : steps),
          finishedAt: refusal ? new Date() : null,
        };
      }),
    );
  }

  async hasLimits(database: Kysely<Tables>): Promise<boolean> {
    return Object.values(await this.policies.limits(database)).some((limit) => limit !== undefined);
  }

  /** Safe to repeat, so the tracker finishes it for an API that died between its two writes. */
  async enqueue(rows: readonly WorkflowRow[]): Promise<void> {
    for (const run of inRuns(
      rows.filter(({ admitted, agent }) => admitted && agent !== null),
      100,
    )) {
      await this.queues.enqueue(run);
      await this.database
        .updateTable('workflows')
        .set({ enqueued: true })
        .where(
          sql<boolean>`(id, run) IN (SELECT * FROM unnest(${run.map(({ id }) => id)}::uuid[], ${run.map((row) => row.run)}::int[]))`,
        )
        .execute();
    }
  }

  /** A request that repeats an Idempotency-Key gets the first workflow again. */
  private async once(
    wanted: Pick<WorkflowRow, 'kind' | 'cluster' | 'request'>,
    { caller, idempotencyKey: typed }: Origin,
    record: (
      transaction: Kysely<Tables>,
      fields: Pick<NewRow, 'startedBy' | 'idempotencyKey'>,
    ) => Promise<WorkflowRow[]>,
  ): Promise<string> {
    await assertQueueIsUp(this.foundation.queue);
    const idempotencyKey = typed === undefined ? null : `${caller.name} ${typed}`;
    const rows = await this.database
      .transaction()
      .execute((transaction) => record(transaction, { startedBy: caller.name, idempotencyKey }));
    if (rows[0]) {
      // The row is the promise. If the queue fails just now, the tracker enqueues the flow later.
      await succeedsWithin(QUEUE_PATIENCE, this.enqueue(rows));
      return rows[0].id;
    }

    const { id, ...first } = await this.database
      .selectFrom('workflows')
      .select(['id', 'kind', 'cluster', 'request'])
      .where('idempotencyKey', '=', idempotencyKey)
      .executeTakeFirstOrThrow();
    if (isDeepStrictEqual(first, JSON.parse(JSON.stringify(wanted)))) return id;
    throw new PgmusterError(
      'IDEMPOTENCY_KEY_REUSED',
      'that Idempotency-Key was used for another request',
      {
        facts: { workflow: id },
        hint: 'Send a new key with each new request.',
      },
    );
  }

  /** The oldest first. Work on a silent agent takes no room. */
  private async admit(): Promise<void> {
    const waits = this.database
      .selectFrom('workflows')
      .select('id')
      .where('finishedAt', 'is', null)
      .where('admitted', '=', false);
    if (!(await waits.limit(1).executeTakeFirst())) return;

    const admitted = await this.database.inTurn('admission', async (transaction) => {
      const { fleet = Infinity, perHost = Infinity } = await this.policies.limits(transaction);
      const open = await transaction
        .selectFrom('workflows')
        .innerJoin('agents', 'agents.name', 'workflows.agent')
        .select(['id', 'admitted', 'host'])
        .where('finishedAt', 'is', null)
        .where('limited', '=', true)
        .where('lastSeenAt', '>', onlineSince())
        .orderBy('admitted', 'desc')
        .orderBy('sequence')
        .execute();

      const onHost = new Map<string, number>();
      const ids: string[] = [];
      let total = 0;
      for (const { id, admitted: runs, host } of open) {
        const here = onHost.get(host) ?? 0;
        if (!runs && (total >= fleet || here >= perHost)) continue;
        if (!runs) ids.push(id);
        onHost.set(host, here + 1);
        total++;
      }
      return transaction
        .updateTable('workflows')
        .set({ admitted: true, checkedAt: sql`now()`, revision: sql`revision + 1` })
        .where(sql<boolean>`id = ANY (${ids}::uuid[])`)
        .where('stop', 'is', null)
        .returningAll()
        .execute();
    });
    await this.enqueue(admitted);
  }
}

async function insert(
  transaction: Kysely<Tables>,
  rows: readonly NewRow[],
): Promise<WorkflowRow[]> {
  const inserted: WorkflowRow[] = [];
  for (const run of inRuns(rows, 500)) {
    const query = transaction
      .insertInto('workflows')
      .values(run)
      .onConflict((conflict) => conflict.column('idempotencyKey').doNothing());
    inserted.push(...(await query.returningAll().execute()));
  }
  return inserted;
}
