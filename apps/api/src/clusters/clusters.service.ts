import type { KeptShortage } from '#catalog/kept-room';
import { mirrorLags, type MirrorStatus, type ReportedMirror } from '#catalog/mirror-status';
import { Injectable } from '@nestjs/common';
import { sql, type RawBuilder } from 'kysely';

import { healthOf, recoverableUntilOf } from '#catalog/health/judge';
import { secondsAtRisk } from '#catalog/stream-status';
import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { parseSelector, type Selector } from '#common/selector';
import { NAME_PATTERN } from '#workflows/names';
import { recoverySecondsOf } from '#workflows/workflows';

import { onlineSince } from '../agents/agents.service.js';
import { Database, hasLabels } from '../database/database.js';
import { toPage, type Page } from '../http/paging.js';
import { nextRunOf } from '../policies/schedule-times.js';
import { PoliciesService, policyFor } from '../policies/policies.service.js';
import type { PolicyDto } from '../policies/policy.dto.js';
import { errorOf } from '../workflows/step-state.js';
import type { StepDto } from '../workflows/workflow.dto.js';
import type { ClusterAgentDto, ClusterDto, ClusterQuery } from './cluster.dto.js';

/** What it takes to start work on a cluster. */
export interface Placement extends Pick<
  ClusterDto,
  'name' | 'agent' | 'online' | 'pgdata' | 'labels'
> {
  readonly policy: PolicyDto | undefined;
  /** Every agent that serves it, by name. */
  readonly members: readonly Member[];
}

export interface Member extends ClusterAgentDto {
  readonly pgdata: string | null;
  readonly timeline: number | null;
  readonly labels: Selector;
  /** When it was last heard, in milliseconds since 1970. */
  readonly seenAt: number;
  readonly mirrors: readonly MirrorStatus[] | null;
  readonly keptShortage: KeptShortage | null;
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
  Pick<ClusterDto, 'problem' | 'archiver' | 'lastBackup' | 'timelines' | 'storedBytes'> & {
    corrupt: number;
    mirrors: ReportedMirror[] | null;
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
    return (await this.describe(named(name, scope)))[0] ?? this.notFound(name, scope);
  }

  async place(name: string, scope: Selector): Promise<Placement> {
    return (await this.placements(named(name, scope)))[0] ?? this.notFound(name, scope);
  }

  /** Throws the error for an unknown cluster. Its hint suggests only a name that the caller may see. */
  private async notFound(name: string, scope: Selector): Promise<never> {
    const names = (await this.placements({ selectors: [scope] })).map((cluster) => cluster.name);
    throw new PgmusterError('CLUSTER_NOT_FOUND', `there is no cluster "${name}"`, {
      facts: { cluster: name },
      hint: `${didYouMean(name, names)}GET /v1/clusters lists them. A cluster appears when an agent that has it in its file starts.`,
    });
  }

  async placements(filter: Filter = {}): Promise<Placement[]> {
    const query = sql<Row>`SELECT name, agent, online, pgdata, labels, ${members()} AS members FROM (${chosen(filter)}) c`;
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
             ${members()} AS members, ${mirrors()} AS mirrors, ${lastRun('drill')} AS drill, ${lastRun('backup')} AS backup, ${lastRun('archive')} AS archive
        FROM (${chosen(filter)}) c LEFT JOIN pgmuster.catalogs ON cluster = c.name ORDER BY c.name`;
    const [{ rows }, policies] = await Promise.all([
      query.execute(this.database),
      this.policies.all(),
    ]);
    return rows.map((row) => toDto(row, policyFor(policies, row)));
  }
}

/** Each cluster with the agent that is to do its work. After a failover that is the new primary's. */
function chosen({ selectors = [], names, after = '', limit }: Filter): RawBuilder<unknown> {
  return sql`
    SELECT * FROM (
      SELECT DISTINCT ON (c.name) c.*, last_seen_at > ${onlineSince()} AS online
        FROM pgmuster.clusters c JOIN pgmuster.agents a ON a.name = c.agent
       WHERE c.name > ${after} ${names ? sql`AND c.name = ANY (${names})` : sql``}
       ORDER BY c.name, role = 'none', role = 'primary' DESC, online DESC,
                (patroni->>'member' = patroni->>'leader') IS TRUE DESC, role = 'standby' DESC, timeline DESC NULLS LAST, agent
    ) best WHERE ${sql.join([sql`true`, ...selectors.map((selector) => hasLabels('labels', selector))], sql` AND `)}
    ORDER BY name LIMIT ${limit ?? null}`;
}

function members(): RawBuilder<unknown> {
  return sql`(
    SELECT json_agg(json_build_object(
             'name', s.agent, 'role', s.role, 'online', a.last_seen_at > ${onlineSince()}, 'standby', s.standby, 'patroni', s.patroni,
             'mirrors', s.mirrors, 'keptShortage', s.kept_shortage, 'labels', s.labels, 'pgdata', s.pgdata, 'timeline', s.timeline, 'seenAt', extract(epoch FROM a.last_seen_at) * 1000) ORDER BY s.agent)
      FROM pgmuster.clusters s JOIN pgmuster.agents a ON a.name = s.agent WHERE s.name = c.name)`;
}

function mirrors(): RawBuilder<unknown> {
  return sql`(
    SELECT json_agg(m::jsonb || jsonb_build_object('agent', s.agent, 'waitingSince', (
             SELECT b.summary->>'endedAt' FROM pgmuster.backups b
              WHERE b.cluster = c.name AND b.id > coalesce(m->>'lastBackupId', '') AND b.status IN ('DONE', 'OK') ORDER BY b.id LIMIT 1)))
      FROM pgmuster.clusters s, json_array_elements(CASE json_typeof(s.mirrors) WHEN 'array' THEN s.mirrors END) m WHERE s.name = c.name)`;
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

function toDto(
  { corrupt, drill, backup, archive, members: served, mirrors: reported, ...row }: Row,
  policy: PolicyDto | undefined,
): ClusterDto {
  const recoverableUntil = recoverableUntilOf(row.timelines, row.archiver?.stream);
  const failureOf = (run: LastRun | null): ReturnType<typeof errorOf> =>
    run?.state === 'failed' ? errorOf(run.steps!) : null;
  const drillError = failureOf(drill);
  const backupError = failureOf(backup) ?? failureOf(archive);

  const lags = mirrorLags(reported ?? [], Date.now());
  const agents = served.map(({ name, role, online, standby, patroni }) => ({
    name,
    role,
    online,
    standby,
    patroni,
  }));

  return {
    ...row,
    agents,
    mirrors: lags,
    health: healthOf(
      {
        ...row,
        agents: served,
        recoverableUntil,
        corrupt,
        mirrors: lags,
        rpo: policy?.rpo,
        drillError,
        backupError,
      },
      Date.now(),
    ),
    recoverableUntil,
    secondsAtRisk: secondsAtRisk(recoverableUntil, row.archiver?.stream, Date.now()),
    lastDrill: drill && {
      workflowId: drill.id,
      passed: drill.state === 'succeeded',
      finishedAt: new Date(drill.at).toISOString(),
      recoverySeconds: recoverySecondsOf(drill.steps ?? []) ?? null,
    },
    policy: policy?.name ?? null,
    nextRun: policy ? nextRunOf(policy, row.name) : null,
  };
}
