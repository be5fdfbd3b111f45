import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import { PgmusterError } from '#common/errors';
import { NAME_PATTERN } from '#workflows/names';

import { isOnline, onlineSince } from '../agents/agents.service.js';
import { Database } from '../database/database.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import type { ClusterDto } from './cluster.dto.js';

@Injectable()
export class ClustersService {
  constructor(private readonly database: Database) {}

  async list(query: PageQuery): Promise<Page<ClusterDto>> {
    const clusters = await this.find({ after: query.cursor, limit: query.limit + 1 });
    return toPage(
      clusters,
      query,
      ({ name }) => name,
      (cluster) => cluster,
    );
  }

  /** The cluster as `agent` serves it, or else as the first by name of its online agents does. */
  async get(name: string, agent?: string): Promise<ClusterDto> {
    const [cluster] = NAME_PATTERN.test(name) ? await this.find({ name, agent, limit: 1 }) : [];
    if (cluster) return cluster;

    if (agent !== undefined) {
      const served = await this.get(name);
      throw new PgmusterError(
        'AGENT_NOT_FOUND',
        `no agent "${agent}" serves the cluster "${name}"`,
        {
          facts: { cluster: name, agent, servedBy: served.agent },
          hint: "Add the cluster to that agent's file, or leave the agent out.",
        },
      );
    }
    throw new PgmusterError('CLUSTER_NOT_FOUND', `there is no cluster "${name}"`, {
      facts: { cluster: name },
      hint: 'GET /v1/clusters lists them. A cluster appears when an agent that has it in its file starts.',
    });
  }

  /** A restore must not land on whichever of several hosts happens to be chosen. */
  async onlyAgent(name: string): Promise<string> {
    const { agent } = await this.get(name);
    const rows = await this.database
      .selectFrom('clusters')
      .select('agent')
      .where('name', '=', name)
      .orderBy('agent')
      .execute();
    if (rows.length <= 1) return agent;

    throw new PgmusterError('AGENT_AMBIGUOUS', `several agents serve the cluster "${name}"`, {
      facts: { cluster: name, agents: rows.map((row) => row.agent).join(', ') },
      hint: 'Set "agent" to the one on whose host the restore is to run.',
    });
  }

  private async find(filter: {
    name?: string;
    agent?: string;
    after?: string;
    limit: number;
  }): Promise<ClusterDto[]> {
    const rows = await this.database
      .selectFrom('clusters')
      .innerJoin('agents', 'agents.name', 'clusters.agent')
      .leftJoin('windows', 'windows.cluster', 'clusters.name')
      .distinctOn('clusters.name')
      .selectAll('clusters')
      .select(['agents.lastSeenAt', 'windows.timelines'])
      .select((outer) =>
        outer
          .selectFrom('backups')
          .select('summary')
          .whereRef('backups.cluster', '=', 'clusters.name')
          .where(sql`summary->>'status'`, '=', 'OK')
          .orderBy('id', 'desc')
          .limit(1)
          .as('lastBackup'),
      )
      .where('clusters.name', '>', filter.after ?? '')
      .$if(filter.name !== undefined, (select) => select.where('clusters.name', '=', filter.name!))
      .$if(filter.agent !== undefined, (select) =>
        select.where('clusters.agent', '=', filter.agent!),
      )
      .orderBy('clusters.name')
      .orderBy(sql`agents.last_seen_at > ${onlineSince()}`, 'desc')
      .orderBy('clusters.agent')
      .limit(filter.limit)
      .execute();

    return rows.map(({ lastSeenAt, timelines, ...cluster }) => ({
      ...cluster,
      timelines: timelines ?? [],
      online: isOnline(lastSeenAt),
    }));
  }
}
