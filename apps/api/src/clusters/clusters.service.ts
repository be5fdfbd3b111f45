import type { ArchiverStatus } from '#catalog/archiver-status';
import type { KeptShortage } from '#catalog/kept-room';
import { mirrorLags, type MirrorStatus, type ReportedMirror } from '#catalog/mirror-status';
import { Injectable } from '@nestjs/common';
import { sql, type RawBuilder } from 'kysely';

import { FIRST_GENERATION } from '#catalog/generations';
import { healthOf } from '#catalog/health/judge';
import { recoverableUntilOf } from '#catalog/health/repository-reasons';
import { secondsAtRisk } from '#catalog/stream-status';
import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { parseSelector, type Selector } from '#common/selector';
import { waysOn, type DirectoryStatus } from '#workflows/directory-status';
import type { NamedCopy } from '#workflows/copy-site';
import { NAME_PATTERN } from '#workflows/names';
import { recoverySecondsOf } from '#workflows/workflows';

import { onlineSince } from '../agents/agents.service.js';
import {
  describeNamedCopy,
  factsOfCopy,
  storedNamedCopies,
  type StoredNamedCopy,
} from '../copies/named-copies.js';
import { Database, hasLabels } from '../database/database.js';
import { toPage, type Page } from '../http/paging.js';
import { nextRunOf } from '../policies/schedule-times.js';
import { policyFor } from '../policies/governing.js';
import { PoliciesService } from '../policies/policies.service.js';
import type { PolicyDto } from '../policies/policy.dto.js';
import { standingOf, type StoredRetirement } from '../retirement/retired.js';
import { describeFormat } from '../upgrades/describe-format.js';
import { undeliveredAlerts } from '../webhooks/undelivered.js';
import type { ClusterAgentDto, ClusterDto, ClusterQuery } from './cluster.dto.js';
import {
  evidenceOf,
  type StoredCluster,
  type StoredMember,
  type Surroundings,
} from './evidence.js';

/** What it takes to start work on a cluster. */
export interface Placement extends Pick<
  ClusterDto,
  'name' | 'agent' | 'online' | 'pgdata' | 'labels'
> {
  readonly policy: PolicyDto | undefined;
  readonly isRetired: boolean;
  /** Every agent that serves it, by name. */
  readonly members: readonly Member[];
}

export interface Member extends Omit<ClusterAgentDto, 'directories'> {
  readonly directories: readonly DirectoryStatus[] | null;
  readonly archiver: ArchiverStatus | null;
  readonly pgdata: string | null;
  readonly timeline: number | null;
  readonly labels: Selector;
  /** When it was last heard, in milliseconds since 1970. */
  readonly seenAt: number;
  readonly mirrors: readonly MirrorStatus[] | null;
  readonly keptShortage: KeptShortage | null;
  readonly namedCopies: readonly NamedCopy[] | null;
}

interface Filter {
  /** A cluster must match each. */
  readonly selectors?: readonly Selector[];
  readonly names?: readonly string[];
  readonly after?: string;
  readonly limit?: number;
}

type PlacementRow = Omit<Placement, 'policy'>;

type Row = Omit<PlacementRow, 'members' | 'isRetired'> &
  Omit<StoredCluster, 'members'> &
  Pick<ClusterDto, 'archiver' | 'storedBytes' | 'restoreUnderWay'> & {
    members: Array<Member & StoredMember>;
    mirrors: ReportedMirror[] | null;
    namedCopies: StoredNamedCopy[] | null;
    retirement: StoredRetirement | null;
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
    const query = sql<PlacementRow>`SELECT name, agent, online, pgdata, labels, ${members()} AS members,
      ${retirement()} IS NOT NULL AS is_retired FROM (${chosen(filter)}) c`;
    const [{ rows }, policies] = await Promise.all([
      query.execute(this.database),
      this.policies.all(),
    ]);
    return rows.map((row) => ({ ...row, policy: policyFor(policies, row) }));
  }

  async describe(filter: Filter = {}): Promise<ClusterDto[]> {
    const query = sql<Row>`
      SELECT c.name, c.agent, online, c.pgdata, c.labels, c.problem, c.archiver, last_backup, findings,
             coalesce(timelines, '[]') AS timelines, coalesce(c.stored_bytes, k.stored_bytes, 0) AS stored_bytes, coalesce(corrupt, 0) AS corrupt,
             ${milliseconds('greatest(r.at, speaker.catalog_seen_at)')} AS catalog_seen_at, ${milliseconds('first_seen_at')} AS first_seen_at,
             ${members()} AS members, ${mirrors()} AS mirrors, ${storedNamedCopies()} AS named_copies, ${restoreUnderWay()} AS restore_under_way, ${retirement()} AS retirement, ${lastRuns()}
        FROM (${chosen(filter)}) c
        LEFT JOIN pgmuster.catalogs k ON k.cluster = c.name
        LEFT JOIN pgmuster.clusters speaker ON speaker.name = c.name AND speaker.agent = coalesce(k.agent, c.agent)
        LEFT JOIN pgmuster.reported r ON r.cluster = c.name AND r.agent = coalesce(k.agent, c.agent)
        LEFT JOIN pgmuster.repositories p ON p.cluster = c.name
       ORDER BY c.name`;
    const [{ rows }, policies, drillSchedules, copySchedules, undelivered] = await Promise.all([
      query.execute(this.database),
      this.policies.all(),
      this.policies.scheduledSince('drill'),
      this.policies.scheduledSince('copy'),
      undeliveredAlerts(this.database),
    ]);

    const now = Date.now();
    return rows.map((row) => {
      const policy = policyFor(policies, row);
      const around = {
        policy,
        drillsScheduledAt: policy && drillSchedules.get(policy.name),
        mirrors: mirrorLags(row.mirrors ?? [], now),
        undelivered: undelivered.get(row.name) ?? [],
        copies: (row.namedCopies ?? []).map((copy) =>
          factsOfCopy(copy, row.name, policy, policy && copySchedules.get(policy.name)),
        ),
      };
      return toDto(row, around, now);
    });
  }
}

function milliseconds(time: string): RawBuilder<number | null> {
  return sql`(extract(epoch FROM ${sql.raw(time)}) * 1000)::float8`;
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
             'mirrors', s.mirrors, 'keptShortage', s.kept_shortage, 'labels', s.labels, 'pgdata', s.pgdata, 'timeline', s.timeline, 'seenAt', ${milliseconds('a.last_seen_at')},
             'restoreRoots', s.copy_site->'restoreRoots', 'namedCopies', s.copy_site->'named',
             'host', a.host, 'directories', s.directories, 'remote', s.remote, 'server', s.server, 'archiver', s.archiver, 'clockAheadSeconds', coalesce(a.clock_ahead, 0),
             'hasOtherRepository', (NOT own.is_listed AND own.digest IS NOT NULL) IS TRUE) ORDER BY s.agent)
      FROM pgmuster.clusters s JOIN pgmuster.agents a ON a.name = s.agent
      LEFT JOIN pgmuster.reported own ON own.agent = s.agent AND own.cluster = s.name WHERE s.name = c.name)`;
}

function retirement(): RawBuilder<StoredRetirement | null> {
  return sql`(SELECT json_build_object('at', retired_at, 'by', retired_by, 'note', note) FROM pgmuster.retirements WHERE cluster = c.name)`;
}

function mirrors(): RawBuilder<unknown> {
  return sql`(
    SELECT json_agg(m::jsonb || jsonb_build_object('agent', s.agent, 'waitingSince', (
             SELECT b.summary->>'endedAt' FROM pgmuster.backups b
              WHERE b.cluster = c.name AND b.id > coalesce(m->>'lastBackupId', '') AND b.status IN ('DONE', 'OK') ORDER BY b.id LIMIT 1)))
      FROM pgmuster.clusters s, json_array_elements(CASE json_typeof(s.mirrors) WHEN 'array' THEN s.mirrors END) m WHERE s.name = c.name)`;
}

function restoreUnderWay(): RawBuilder<unknown> {
  return sql`(
    SELECT id FROM pgmuster.workflows w
     WHERE w.cluster = c.name AND kind IN ('restore', 'open', 'start') AND finished_at IS NULL
       AND request->>'dryRun' IS DISTINCT FROM 'true' AND (request->>'pgdata' IS NULL OR request->>'pgdata' = c.pgdata)
     ORDER BY sequence LIMIT 1)`;
}

/** The last of each kind that was of the cluster's present repository, as a `Run`. */
function lastRuns(): RawBuilder<unknown> {
  const last = (condition: RawBuilder<unknown>): RawBuilder<unknown> => sql`(
    SELECT json_build_object('id', id, 'state', state, 'createdAt', ${milliseconds('coalesce(retried_at, created_at)')}, 'finishedAt', ${milliseconds('finished_at')},
                             'steps', CASE WHEN kind = 'drill' OR state = 'failed' THEN steps END, 'mirror', request->>'mirror')
      FROM pgmuster.workflows w WHERE w.cluster = c.name AND ${condition} AND state IN ('succeeded', 'failed')
       AND finished_at > coalesce(p.replaced_at, '-infinity')
     ORDER BY sequence DESC LIMIT 1)`;
  const isOfOwnRepository = sql`NOT EXISTS (
    SELECT FROM pgmuster.reported o WHERE o.cluster = w.cluster AND o.agent = w.agent AND NOT o.is_listed AND o.digest IS NOT NULL)`;
  return sql`
    ${last(sql`kind = 'backup' AND (task = 'archive') = false`)} AS backup,
    ${last(sql`kind = 'backup' AND (task = 'archive') = true`)} AS archive,
    ${last(sql`kind = 'drill' AND request->>'mirror' IS NULL AND ${isOfOwnRepository}`)} AS drill,
    (SELECT json_agg(run) FILTER (WHERE run IS NOT NULL)
       FROM pgmuster.clusters s, json_array_elements(CASE json_typeof(s.mirrors) WHEN 'array' THEN s.mirrors END) m,
            LATERAL (SELECT ${last(sql`kind = 'drill' AND request->>'mirror' = m->>'name'`)} AS run) runs
      WHERE s.name = c.name) AS mirror_drills`;
}

function named(name: string, scope: Selector): Filter {
  return { names: NAME_PATTERN.test(name) ? [name] : [], selectors: [scope] };
}

function toDto(row: Row, around: Surroundings, now: number): ClusterDto {
  const {
    name,
    agent,
    online,
    pgdata,
    labels,
    problem,
    archiver,
    lastBackup,
    timelines,
    storedBytes,
    drill,
  } = row;
  const { policy } = around;
  const recoverableUntil = recoverableUntilOf(timelines, archiver?.stream);

  return {
    name,
    agent,
    online,
    pgdata,
    labels,
    problem,
    archiver,
    lastBackup,
    timelines,
    generation: row.findings?.generation ?? FIRST_GENERATION,
    generations: row.findings?.generations ?? [],
    repositoryFormat: row.catalogSeenAt === null ? null : describeFormat(row.findings?.needs),
    storedBytes,
    agents: row.members.map((member) => ({
      name: member.name,
      role: member.role,
      online: member.online,
      standby: member.standby,
      patroni: member.patroni,
      host: member.host,
      remote: member.remote,
      directories:
        member.directories?.map((one) => ({
          ...one,
          waysOn: member.online ? waysOn(one, member.patroni) : [],
        })) ?? null,
      restoreRoots: member.restoreRoots,
    })),
    mirrors: [...around.mirrors],
    namedCopies: (row.namedCopies ?? []).map(describeNamedCopy),
    ...standingOf(healthOf(evidenceOf(row, around, now), now), row.retirement, policy, row.members),
    recoverableUntil,
    secondsAtRisk: secondsAtRisk(recoverableUntil, archiver?.stream, now),
    restoreUnderWay: row.restoreUnderWay,
    lastDrill: drill && {
      workflowId: drill.id,
      passed: drill.state === 'succeeded',
      finishedAt: new Date(drill.finishedAt).toISOString(),
      recoverySeconds: recoverySecondsOf(drill.steps ?? []) ?? null,
    },
    policy: policy?.name ?? null,
    nextRun: policy ? nextRunOf(policy, { name, isRetired: row.retirement !== null }) : null,
  };
}
