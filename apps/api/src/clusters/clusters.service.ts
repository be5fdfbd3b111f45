import { Injectable } from '@nestjs/common';
import { sql, type RawBuilder } from 'kysely';

import { PgmusterError } from '#common/errors';
import { parseSelector, type Selector } from '#common/selector';
import { NAME_PATTERN } from '#workflows/names';

import { onlineSince } from '../agents/agents.service.js';
import { Database, hasLabels } from '../database/database.js';
import { toPage, type Page } from '../http/paging.js';
import { nextRunOf } from '../policies/cron.js';
import { PoliciesService, policyFor } from '../policies/policies.service.js';
import type { PolicyDto } from '../policies/policy.dto.js';
import { errorOf } from '../workflows/step-state.js';
import type { StepDto } from '../workflows/workflow.dto.js';
import type { ClusterDto, ClusterQuery } from './cluster.dto.js';
import { healthOf } from './health.js';

/** What it takes to start work on a cluster. */
export interface Placement extends Pick<
  ClusterDto,
  'name' | 'agent' | 'online' | 'pgdata' | 'labels'
> {
  readonly policy: PolicyDto | undefined;
}

interface Filter {
  /** A cluster must match each. */
  readonly selectors?: readonly Selector[];
  readonly names?: readonly string[];
  readonly after?: string;
  readonly limit?: number;
}

interface LastRun {
  readonly id: string;
  readonly state: 'succeeded' | 'failed';
  readonly at: string;
  readonly steps: StepDto[] | null;
}

type Row = Omit<Placement, 'policy'> &
  Pick<
    ClusterDto,
    'agents' | 'problem' | 'archiver' | 'lastBackup' | 'timelines' | 'storedBytes'
  > & {
    corrupt: number;
    drill: LastRun | null;
    backup: LastRun | null;
    archive: LastRun | null;
  };

@Injectable()
export class ClustersService {
  constructor(
    private readonly database: Database,
    private readonly policies: PoliciesService,
  ) {}

  async list(query: ClusterQuery, scope: Selector): Promise<Page<ClusterDto>> {
    const selectors = [scope, query.selector ? parseSelector(query.selector) : {}];
    const clusters = await this.describe({
      selectors,
      after: query.cursor,
      limit: query.limit + 1,
    });
    return toPage(
      clusters,
      query,
      ({ name }) => name,
      (cluster) => cluster,
    );
  }

  async get(name: string, scope: Selector): Promise<ClusterDto> {
    return found(name, await this.describe(named(name, scope)));
  }

  async place(name: string, scope: Selector): Promise<Placement> {
    return found(name, await this.placements(named(name, scope)));
  }

  /** The cluster as a given agent serves it. */
  async placeOn(cluster: Placement, agent: string): Promise<Placement> {
    const served = await this.servers(cluster.name);
    const server = served.find((candidate) => candidate.agent === agent);
    if (server) return { ...cluster, agent, pgdata: server.pgdata, online: server.online };

    throw new PgmusterError(
      'AGENT_NOT_FOUND',
      `no agent "${agent}" serves the cluster "${cluster.name}"`,
      {
        facts: {
          cluster: cluster.name,
          agent,
          servedBy: served.map((row) => row.agent).join(', '),
        },
        hint: "Add the cluster to that agent's file. It needs only backupPath and pgBin there.",
      },
    );
  }

  /** A restore must not land on whichever of several hosts happens to be chosen. */
  async assertOneHost({ name }: Placement): Promise<void> {
    const hosts = (await this.servers(name)).filter(({ pgdata }) => pgdata !== null);
    if (hosts.length <= 1) return;

    throw new PgmusterError('AGENT_AMBIGUOUS', `several agents serve the cluster "${name}"`, {
      facts: { cluster: name, agents: hosts.map(({ agent }) => agent).join(', ') },
      hint: 'Set "agent" to the one on whose host the restore is to run.',
    });
  }

  /** A second primary would archive beside the first, and take its backups over. */
  async assertNoOtherPrimary({ name, agent }: Placement): Promise<void> {
    const rival = (await this.servers(name)).find(
      (server) => server.agent !== agent && server.online && server.role === 'primary',
    );
    if (!rival) return;

    throw new PgmusterError(
      'CONFLICT',
      `the primary of "${name}" is running, on the agent ${rival.agent}`,
      {
        facts: { cluster: name, primary: rival.agent },
        hint: 'Stop it first, restore there, or set "standby" or "pgdata".',
      },
    );
  }

  async placements(filter: Filter = {}): Promise<Placement[]> {
    const query = sql<Row>`SELECT name, agent, online, pgdata, labels FROM (${chosen(filter)}) c`;
    const [{ rows }, policies] = await Promise.all([
      query.execute(this.database),
      this.policies.all(),
    ]);
    return rows.map((row) => ({ ...row, policy: policyFor(policies, row) }));
  }

  async describe(filter: Filter = {}): Promise<ClusterDto[]> {
    const query = sql<Row>`
      SELECT c.name, agent, online, pgdata, labels, problem, archiver, last_backup,
             coalesce(timelines, '[]') AS timelines, coalesce(stored_bytes, 0) AS stored_bytes, coalesce(corrupt, 0) AS corrupt,
             (SELECT json_agg(json_build_object('name', s.agent, 'role', s.role, 'online', a.last_seen_at > ${onlineSince()}) ORDER BY s.agent)
                FROM pgmuster.clusters s JOIN pgmuster.agents a ON a.name = s.agent WHERE s.name = c.name) AS agents,
             ${lastRun('drill')} AS drill, ${lastRun('backup')} AS backup, ${lastRun('archive')} AS archive
        FROM (${chosen(filter)}) c LEFT JOIN pgmuster.catalogs ON cluster = c.name ORDER BY c.name`;
    const [{ rows }, policies] = await Promise.all([
      query.execute(this.database),
      this.policies.all(),
    ]);
    return rows.map((row) => toDto(row, policyFor(policies, row)));
  }

  private servers(
    name: string,
  ): Promise<Array<Pick<Placement, 'agent' | 'pgdata' | 'online'> & { role: string }>> {
    return this.database
      .selectFrom('clusters')
      .innerJoin('agents', 'agents.name', 'clusters.agent')
      .select([
        'agent',
        'pgdata',
        'role',
        sql<boolean>`last_seen_at > ${onlineSince()}`.as('online'),
      ])
      .where('clusters.name', '=', name)
      .orderBy('agent')
      .execute();
  }
}

/** Each cluster with the agent that is to do its work. After a failover that is the new primary's. */
function chosen({ selectors = [], names, after = '', limit }: Filter): RawBuilder<unknown> {
  return sql`
    SELECT * FROM (
      SELECT DISTINCT ON (c.name) c.*, last_seen_at > ${onlineSince()} AS online
        FROM pgmuster.clusters c JOIN pgmuster.agents a ON a.name = c.agent
       WHERE c.name > ${after} ${names ? sql`AND c.name = ANY (${names})` : sql``}
       ORDER BY c.name, role = 'none', role = 'primary' DESC, online DESC, role = 'standby' DESC, timeline DESC NULLS LAST, agent
    ) best WHERE ${sql.join([sql`true`, ...selectors.map((selector) => hasLabels('labels', selector))], sql` AND `)}
    ORDER BY name LIMIT ${limit ?? null}`;
}

/** An ARCH that succeeds says nothing of the backups that copy data. */
function lastRun(which: 'drill' | 'backup' | 'archive'): RawBuilder<unknown> {
  const kind = which === 'drill' ? which : 'backup';
  return sql`(
    SELECT json_build_object('id', id, 'state', state, 'at', finished_at, 'steps', CASE WHEN kind = 'drill' OR state = 'failed' THEN steps END)
      FROM pgmuster.workflows w WHERE w.cluster = c.name AND kind = ${kind} AND (task = 'archive') = ${sql.lit(which === 'archive')}
       AND state IN ('succeeded', 'failed')
     ORDER BY sequence DESC LIMIT 1)`;
}

function named(name: string, scope: Selector): Filter {
  return { names: NAME_PATTERN.test(name) ? [name] : [], selectors: [scope] };
}

function found<T>(name: string, [cluster]: T[]): T {
  if (cluster) return cluster;
  throw new PgmusterError('CLUSTER_NOT_FOUND', `there is no cluster "${name}"`, {
    facts: { cluster: name },
    hint: 'GET /v1/clusters lists them. A cluster appears when an agent that has it in its file starts.',
  });
}

function toDto(
  { corrupt, drill, backup, archive, ...row }: Row,
  policy: PolicyDto | undefined,
): ClusterDto {
  const ends = row.timelines.flatMap(({ windows }) => windows.map(({ to }) => to.time));
  const recoverableUntil = ends.sort().at(-1) ?? null;
  const failureOf = (run: LastRun | null): ReturnType<typeof errorOf> =>
    run?.state === 'failed' ? errorOf(run.steps!) : null;
  const [drillError, backupError] = [failureOf(drill), failureOf(backup) ?? failureOf(archive)];
  const timed = drill?.steps?.find(({ name }) => name === 'start')?.result as
    { recoverySeconds?: number } | null | undefined;

  return {
    ...row,
    health: healthOf(
      { ...row, recoverableUntil, corrupt, rpo: policy?.rpo, drillError, backupError },
      Date.now(),
    ),
    recoverableUntil,
    lastDrill: drill && {
      workflowId: drill.id,
      passed: drill.state === 'succeeded',
      finishedAt: new Date(drill.at).toISOString(),
      recoverySeconds: timed?.recoverySeconds ?? null,
    },
    policy: policy?.name ?? null,
    nextRun: policy ? nextRunOf(policy, row.name) : null,
  };
}
