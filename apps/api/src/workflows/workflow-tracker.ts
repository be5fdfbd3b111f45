import { InjectQueue } from '@nestjs/bullmq';
import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { Queue } from 'bullmq';
import { sql } from 'kysely';

import { mapConcurrently } from '#common/concurrency';
import { SECOND } from '#common/units';
import { isStaged } from '#workflows/graphs';
import { traitsOf } from '#workflows/jobs';
import { REPORT_QUEUE } from '#workflows/names';
import { sendReport } from '#workflows/reports';

import { SILENCE } from '../agents/agents.service.js';
import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import type { WorkflowRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { AgentQueues } from './agent-queues.js';
import { readStages, type Silence } from './read-stages.js';
import { readSteps } from './read-workflow.js';
import { agentOffline, hasLostJob, isOver, stateOf } from './step-state.js';
import { WorkflowFollower } from './workflow-follower.js';
import { WorkflowStarter } from './workflow-starter.js';

const SWEEP_INTERVAL = 5 * SECOND;
const BATCH_SIZE = 200;

interface Reading {
  readonly row: WorkflowRow;
  readonly steps: string;
  readonly state: WorkflowRow['state'];
}

/** Copies the state of each open workflow's jobs into the history. */
@Injectable()
export class WorkflowTracker implements OnApplicationBootstrap {
  private readonly stale = new Set<string>();
  private refreshing = false;
  /** Since when agents could have been heard. */
  private listeningSince = Date.now();
  private sweptAt = Date.now();

  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
    private readonly queues: AgentQueues,
    private readonly starter: WorkflowStarter,
    private readonly follower: WorkflowFollower,
    @InjectQueue(REPORT_QUEUE) private readonly reports: Queue,
  ) {
    reports.on('error', () => {});
  }

  onApplicationBootstrap(): void {
    this.chores.every(SWEEP_INTERVAL, 'check on workflows', () => this.sweep());
    this.chores.every(SECOND, 'follow a failover', () =>
      Promise.resolve(this.touch([...this.follower.held.keys()])),
    );
  }

  /** Has these read again soon. */
  touch(ids: readonly string[]): void {
    for (const id of ids) this.stale.add(id);
    if (!this.refreshing) this.drain().catch(this.chores.warning('check on workflows'));
  }

  /**
   * A workflow is closed only by a report that was queued after its end was seen. What its agent
   * said about the catalog is ahead of that report, so it is in the database by then.
   */
  async close(ids: readonly string[]): Promise<void> {
    const closed = await this.database
      .updateTable('workflows')
      .set({ state: sql`outcome`, finishedAt: new Date() })
      .where(sql<boolean>`id = ANY (${ids}::uuid[])`)
      .where('outcome', 'is not', null)
      .where('finishedAt', 'is', null)
      .returningAll()
      .execute();
    if (closed.some(({ parentId }) => parentId)) await this.closeFleetBackups();

    // The jobs of the others may have yet to clean up, and go by their age.
    const spent = closed.filter(({ state }) => state === 'succeeded');
    mapConcurrently(spent, 4, (row) => this.queues.remove(row)).catch(
      this.chores.warning('remove finished jobs'),
    );
  }

  private async drain(): Promise<void> {
    this.refreshing = true;
    try {
      while (this.stale.size > 0) {
        const ids = this.stale.values().take(BATCH_SIZE).toArray();
        for (const id of ids) this.stale.delete(id);
        await this.refresh(ids);
      }
    } finally {
      this.refreshing = false;
    }
  }

  private async refresh(ids: readonly string[]): Promise<void> {
    const rows = await this.database
      .selectFrom('workflows')
      .selectAll()
      .where(sql<boolean>`id = ANY (${ids}::uuid[])`)
      .where('finishedAt', 'is', null)
      .where('agent', 'is not', null)
      .execute();
    // Another API instance may have closed one.
    for (const id of ids) if (!rows.some((row) => row.id === id)) this.follower.held.delete(id);
    await this.starter.enqueue(rows.filter(({ enqueued }) => !enqueued));

    const silenceOf = await this.silences(rows);
    const all = await mapConcurrently(rows, 16, (row) => this.read(row, silenceOf));
    const readings = all.filter((reading) => reading !== undefined);
    await this.store(
      readings.filter(
        ({ row, steps, state }) =>
          steps !== JSON.stringify(row.steps) || (isOver(state) && row.outcome === null),
      ),
    );

    const ended = readings.filter(({ state }) => isOver(state)).map(({ row }) => row.id);
    if (ended.length > 0) await sendReport(this.reports, { kind: 'closing', workflows: ended });
  }

  /** Undefined when the row has been changed instead, and is to be read again. */
  private async read(row: WorkflowRow, silenceOf: Silence): Promise<Reading | undefined> {
    const steps = await (isStaged(row.graph)
      ? readStages(this.queues, row, silenceOf)
      : readSteps(this.queues, row));
    if (hasLostJob(row.steps, steps) && (await this.enqueueAgain(row))) {
      return void this.stale.add(row.id);
    }

    const verdict = await this.follower.judge({ ...row, steps });
    if (verdict === 'moved') return void this.stale.add(row.id);
    const state = verdict === 'held' ? 'running' : stateOf(row.graph, steps);
    return { row, steps: JSON.stringify(steps), state };
  }

  /** A step that goes on while the queue loses its flow gets the same jobs back, and hands its result to those. */
  private async enqueueAgain(row: WorkflowRow): Promise<boolean> {
    const hasBegun = row.steps.some(({ state }) => state !== 'queued');
    const isSwept = row.graph.some((step) => traitsOf(step).endsWithItsFlow);
    if (!hasBegun || row.stop || isSwept) return false;
    if ((await this.queues.readStep(row, row.graph.at(-1)!, row.steps.at(-1)!)).exists) {
      return false;
    }

    await this.database
      .updateTable('workflows')
      .set({ enqueued: false })
      .where('id', '=', row.id)
      .where('revision', '=', row.revision)
      .execute();
    return true;
  }

  /** Of the agents of staged workflows. */
  private async silences(rows: readonly WorkflowRow[]): Promise<Silence> {
    const since = this.silentSince();
    const names = rows.flatMap(({ graph }) => graph.flatMap(({ stage }) => stage?.agent ?? []));
    if (!since || names.length === 0) return () => undefined;

    const heard = await this.database
      .selectFrom('agents')
      .select('name')
      .where('name', 'in', names)
      .where('lastSeenAt', '>', since)
      .execute();
    return (agent) =>
      heard.some(({ name }) => name === agent)
        ? undefined
        : agentOffline(agent, this.foundation.settings.agentPatience);
  }

  /** An agent that has not been heard since then is given up on. Unset while it could not have been. */
  private silentSince(): Date | undefined {
    const since = Date.now() - this.foundation.settings.agentPatience;
    const isListening = Date.now() - this.sweptAt <= SILENCE && since >= this.listeningSince;
    return isListening ? new Date(since) : undefined;
  }

  private async store(readings: readonly Reading[]): Promise<void> {
    if (readings.length === 0) return;
    const { rows } = await sql<{ id: string }>`
      UPDATE pgmuster.workflows w
         SET steps = t.steps, state = coalesce(t.state, w.state), outcome = t.outcome, revision = w.revision + 1, checked_at = now()
        FROM unnest(
          ${readings.map(({ row }) => row.id)}::uuid[], ${readings.map(({ row }) => row.revision)}::int[],
          ${readings.map(({ steps }) => steps)}::json[],
          ${readings.map(({ state }) => (isOver(state) ? null : state))}::text[],
          ${readings.map(({ state }) => (isOver(state) ? state : null))}::text[]
        ) AS t (id, revision, steps, state, outcome)
       WHERE w.id = t.id AND w.revision = t.revision AND finished_at IS NULL RETURNING w.id`.execute(
      this.database,
    );

    const stored = new Set(rows.map(({ id }) => id));
    for (const { row } of readings) if (!stored.has(row.id)) this.stale.add(row.id);
  }

  private async closeFleetBackups(): Promise<void> {
    await sql`
      UPDATE pgmuster.workflows p SET finished_at = now(), state = (
        SELECT CASE WHEN bool_or(state = 'failed') THEN 'failed' WHEN bool_or(state = 'cancelled') THEN 'cancelled' ELSE 'succeeded' END
          FROM pgmuster.workflows WHERE parent_id = p.id)
       WHERE kind = 'fleet-backup' AND finished_at IS NULL
         AND NOT EXISTS (SELECT FROM pgmuster.workflows WHERE parent_id = p.id AND finished_at IS NULL)`.execute(
      this.database,
    );
  }

  /** Agents report each change, but a report can be lost, and a dead agent sends none. */
  private async sweep(): Promise<void> {
    // With several API instances too, reports are recorded in order. An emptied queue forgets this.
    await this.reports.setGlobalConcurrency(1);
    if (Date.now() - this.sweptAt > SILENCE) this.listeningSince = Date.now();
    this.sweptAt = Date.now();

    await this.giveUpOnSilentAgents();
    await this.closeFleetBackups();
    const quiet = await this.database
      .updateTable('workflows')
      .set({ checkedAt: sql`now()` })
      .where('finishedAt', 'is', null)
      .where(sql<boolean>`(admitted OR stop IS NOT NULL)`)
      .where('checkedAt', '<', sql<Date>`now() - ${SWEEP_INTERVAL} * interval '1 millisecond'`)
      .returning('id')
      .execute();
    this.touch(quiet.map(({ id }) => id));
  }

  /** Otherwise a host that is gone would hold up its cluster's schedules for ever. A restore of several members gives up step by step. */
  private async giveUpOnSilentAgents(): Promise<void> {
    const since = this.silentSince();
    if (!since) return;

    const reason = agentOffline(undefined, this.foundation.settings.agentPatience);
    await sql`
      UPDATE pgmuster.workflows w SET stop = ${JSON.stringify(reason)}
       WHERE finished_at IS NULL AND agent IS NOT NULL AND created_at < ${since} AND (stop IS NULL OR stop->>'code' = 'CANCELLED')
         AND (kind NOT IN ('restore', 'open') OR posting IS NULL)
         AND NOT EXISTS (SELECT FROM pgmuster.agents WHERE name = w.agent AND last_seen_at > ${since})`.execute(
      this.database,
    );
  }
}
