import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { PgmusterError } from '#common/errors';
import type { Selector } from '#common/selector';
import { HEARTBEAT_INTERVAL, type Heartbeat } from '#workflows/reports';

import { Database, hasLabels } from '../database/database.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import type { AgentDto } from './agent.dto.js';
import { QueueUsers } from './queue-users.js';

/** An agent that has not been heard from for this long is offline. */
export const SILENCE = 6 * HEARTBEAT_INTERVAL;

export function onlineSince(): Date {
  return new Date(Date.now() - SILENCE);
}

/** What the API makes of a heartbeat's sender. */
export interface Standing {
  /** Null unless it is signed with the key that the agent has joined with. */
  readonly sentAt: number | null;
  readonly refusedClusters: readonly string[];
}

@Injectable()
export class AgentsService {
  constructor(
    private readonly database: Database,
    private readonly queueUsers: QueueUsers,
  ) {}

  async list(query: PageQuery, scope: Selector): Promise<Page<AgentDto>> {
    const rows = await this.database
      .selectFrom('agents')
      .leftJoin('clusters', 'clusters.agent', 'agents.name')
      .select(['agents.name', 'host', 'version', 'lastSeenAt', 'signed', 'refusedClusters'])
      .select(
        sql<string[]>`array_remove(array_agg(clusters.name ORDER BY clusters.name), NULL)`.as(
          'clusters',
        ),
      )
      .where('agents.name', '>', query.cursor ?? '')
      .$if(Object.keys(scope).length > 0, (select) =>
        select.where(hasLabels('clusters.labels', scope)),
      )
      .groupBy('agents.name')
      .orderBy('agents.name')
      .limit(query.limit + 1)
      .execute();

    return toPage(
      rows,
      query,
      ({ name }) => name,
      (row) => ({
        ...row,
        // They may be outside the caller's scope.
        ...(Object.keys(scope).length > 0 && { refusedClusters: [] }),
        online: row.lastSeenAt > onlineSince(),
        lastSeenAt: row.lastSeenAt.toISOString(),
      }),
    );
  }

  /** For a host that is gone for good. Its clusters go with it, unless other agents serve them. */
  async forget(name: string): Promise<void> {
    const agent = await this.database
      .selectFrom('agents')
      .select('lastSeenAt')
      .where('name', '=', name)
      .executeTakeFirst();
    if (agent && agent.lastSeenAt > onlineSince()) {
      throw new PgmusterError('CONFLICT', `the agent ${name} is online`, {
        facts: { name },
        hint: 'Stop it, and ask again in 30 seconds.',
      });
    }

    // One that has joined and never run has only its enrolment.
    const enrolment = await this.database
      .deleteFrom('enrolments')
      .where('name', '=', name)
      .returning('hasQueueUser')
      .executeTakeFirst();
    if (!agent && !enrolment) throw notFound('agent', name, '/v1/agents');
    await this.database.deleteFrom('agents').where('name', '=', name).execute();
    if (enrolment?.hasQueueUser) await this.queueUsers.remove(name);
  }

  /**
   * An agent joins the fleet by its first heartbeat, and each one says which clusters it has.
   * Returns those of which the API lacks the catalog as the agent last sent it.
   */
  async recordHeartbeat(
    { agent, host, version, clusters }: Heartbeat,
    { sentAt, refusedClusters }: Standing,
  ): Promise<string[]> {
    const column = <T>(valueOf: (cluster: Heartbeat['clusters'][number]) => T): T[] =>
      clusters.map(valueOf);
    const json = (
      key:
        | 'labels'
        | 'problem'
        | 'archiver'
        | 'standby'
        | 'patroni'
        | 'copies'
        | 'mirrors'
        | 'keptShortage',
    ): string[] => column((cluster) => JSON.stringify(cluster[key] ?? null));

    const { rows } = await sql<{ name: string }>`
      WITH seen AS (
        INSERT INTO pgmuster.agents VALUES (${agent}, ${host}, ${version}, ${new Date()}, ${sentAt !== null}, ${refusedClusters}, ${sentAt})
        ON CONFLICT (name) DO UPDATE SET (host, version, last_seen_at, signed, refused_clusters, sent_at) =
          (excluded.host, excluded.version, excluded.last_seen_at, excluded.signed, excluded.refused_clusters, excluded.sent_at)
      ), told AS (
        SELECT * FROM unnest(
          ${column(({ name }) => name)}::text[], ${column(({ pgdata }) => pgdata)}::text[],
          ${column(({ role }) => role)}::text[], ${column(({ timeline }) => timeline)}::bigint[],
          ${json('labels')}::jsonb[], ${json('problem')}::json[], ${json('archiver')}::json[],
          ${json('standby')}::json[], ${json('patroni')}::json[], ${json('copies')}::json[], ${json('mirrors')}::json[],
          ${json('keptShortage')}::json[],
          ${column(({ digest, problem }) => (problem ? null : digest))}::text[]
        ) AS t (name, pgdata, role, timeline, labels, problem, archiver, standby, patroni, copies, mirrors, kept_shortage, digest)
      ), dropped AS (
        DELETE FROM pgmuster.clusters WHERE agent = ${agent} AND name NOT IN (SELECT name FROM told)
      ), stored AS (
        INSERT INTO pgmuster.clusters SELECT name, ${agent}, pgdata, role, timeline, labels, problem, archiver, standby, patroni, copies, mirrors, kept_shortage FROM told
        ON CONFLICT (name, agent) DO UPDATE SET (pgdata, role, timeline, labels, problem, archiver, standby, patroni, copies, mirrors, kept_shortage) =
          (excluded.pgdata, excluded.role, excluded.timeline, excluded.labels, excluded.problem, excluded.archiver, excluded.standby, excluded.patroni, excluded.copies, excluded.mirrors, excluded.kept_shortage)
      )
      SELECT name FROM told LEFT JOIN pgmuster.reported r ON r.agent = ${agent} AND r.cluster = told.name
       WHERE told.digest IS NOT NULL AND told.digest IS DISTINCT FROM r.digest`.execute(
      this.database,
    );
    return rows.map(({ name }) => name);
  }
}
