import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { HEARTBEAT_INTERVAL, type Report } from '#workflows/reports';

import { Database } from '../database/database.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import type { AgentDto } from './agent.dto.js';

/** An agent is online if it has been heard from since this time. */
export function onlineSince(): Date {
  return new Date(Date.now() - 6 * HEARTBEAT_INTERVAL);
}

export function isOnline(lastSeenAt: Date): boolean {
  return lastSeenAt > onlineSince();
}

@Injectable()
export class AgentsService {
  constructor(private readonly database: Database) {}

  async list(query: PageQuery): Promise<Page<AgentDto>> {
    const rows = await this.database
      .selectFrom('agents')
      .leftJoin('clusters', 'clusters.agent', 'agents.name')
      .selectAll('agents')
      .select(
        sql<string[]>`array_remove(array_agg(clusters.name ORDER BY clusters.name), NULL)`.as(
          'clusters',
        ),
      )
      .where('agents.name', '>', query.cursor ?? '')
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
        online: isOnline(row.lastSeenAt),
        lastSeenAt: row.lastSeenAt.toISOString(),
      }),
    );
  }

  /** An agent joins the fleet by its first heartbeat, and each one says which clusters it has. */
  async recordHeartbeat({
    agent,
    host,
    version,
    clusters,
  }: Extract<Report, { kind: 'heartbeat' }>): Promise<void> {
    const seen = { host, version, lastSeenAt: new Date() };
    const rows = clusters.map(({ name, pgdata, labels, problem, archiver }) => ({
      name,
      agent,
      pgdata,
      labels: JSON.stringify(labels),
      problem: JSON.stringify(problem),
      archiver: JSON.stringify(archiver),
    }));

    await this.database.transaction().execute(async (transaction) => {
      await transaction
        .insertInto('agents')
        .values({ name: agent, ...seen })
        .onConflict((conflict) => conflict.column('name').doUpdateSet(seen))
        .execute();
      await transaction.deleteFrom('clusters').where('agent', '=', agent).execute();
      if (rows.length > 0) await transaction.insertInto('clusters').values(rows).execute();
    });
  }
}
