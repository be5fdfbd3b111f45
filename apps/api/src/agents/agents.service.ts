import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { PgmusterError } from '#common/errors';
import type { Selector } from '#common/selector';
import { HEARTBEAT_INTERVAL } from '#workflows/reports';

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
      .select([
        'agents.name',
        'host',
        'version',
        'reads',
        'lastSeenAt',
        'signed',
        'refusedClusters',
      ])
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
}
