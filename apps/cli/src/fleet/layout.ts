import type { AgentDto } from '#api/agents/agent.dto';
import type { TokenDto } from '#api/auth/token.dto';
import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { AppliedDto, LimitsDto } from '#api/policies/policy.dto';
import type { SummaryDto } from '#api/workflows/workflow.dto';
import { HEALTH_STATUSES } from '#catalog/health/reason';
import { nameGeneration } from '#catalog/generations';
import { livingOnly } from '#catalog/windows';
import { formatSelector } from '#common/selector';
import { formatLocalTime } from '#common/time';
import { formatDuration, formatSize } from '#common/units';
import { inTerminalTerms } from '#settings/reader-terms';

import { columns, plain } from '../columns.js';
import { labelled } from '../plan-layout.js';
import { describeDirectories } from './directories.js';
import { describeNamedCopy } from './named-copies.js';

function ago(time: string | null | undefined): string {
  return time ? `${formatDuration(Date.now() - Date.parse(time))} ago` : '-';
}

function local(time: string): string {
  return formatLocalTime(Date.parse(time));
}

function drillOf({ lastDrill }: ClusterDto): string {
  if (!lastDrill) return '-';
  const outcome = lastDrill.passed
    ? `recovered in ${lastDrill.recoverySeconds?.toFixed(1)} s`
    : 'FAILED';
  return `${ago(lastDrill.finishedAt)}, ${outcome}`;
}

function nextOf({ nextRun }: ClusterDto): string {
  return nextRun
    ? `${nextRun.task} in ${formatDuration(Date.parse(nextRun.at) - Date.now())}`
    : '-';
}

/** The worst first. */
export function clustersTable(clusters: readonly ClusterDto[]): string {
  const rank = ({ health }: ClusterDto): number => HEALTH_STATUSES.indexOf(health.status);
  return columns(
    ['CLUSTER', 'HEALTH', 'RESTORES TO', 'LAST BACKUP', 'LAST DRILL', 'STORED', 'NEXT', 'REASON'],
    clusters
      .toSorted((a, b) => rank(a) - rank(b))
      .map((cluster) => [
        cluster.name,
        cluster.health.status,
        ago(cluster.recoverableUntil),
        ago(cluster.lastBackup?.endedAt),
        drillOf(cluster),
        formatSize(cluster.storedBytes),
        nextOf(cluster),
        cluster.health.reasons[0]?.message ?? cluster.retirement?.note ?? '',
      ]),
  );
}

/** What somebody should know of a retired cluster, since no alert will say it. */
export function cautionsOf({ retirement }: ClusterDto): string[] {
  if (!retirement) return [];
  const { stillRuns, backupsExpire, findings } = retirement;
  return [
    ...(stillRuns ? ['its server still runs, and nothing backs it up'] : []),
    ...(backupsExpire
      ? []
      : ['its backups never expire, since no policy gives it a retention schedule']),
    ...findings.map(({ message }) => message),
  ];
}

function retirementLines(cluster: ClusterDto): string[][] {
  if (!cluster.retirement) return [];
  const { at, by, note } = cluster.retirement;
  return [
    ['retired', `${local(at)}, by ${by}${note && `: ${note}`}`],
    ...cautionsOf(cluster).map((caution) => ['note', caution]),
  ];
}

export function describeCluster(cluster: ClusterDto): string {
  const { health, agents, timelines, lastBackup } = cluster;
  const lines = [
    ['cluster', `${cluster.name} ${formatSelector(cluster.labels)}`],
    ['health', health.status],
    ...retirementLines(cluster),
    ...health.reasons.map(({ severity, message, hint }) => [
      severity,
      `${message}. ${inTerminalTerms(hint)}`,
    ]),
    ...agents.map(({ name, role, online, standby, patroni, remote }) => {
      const traits = [
        remote ? 'backup host' : role,
        patroni?.member && `Patroni's ${patroni.member}`,
        standby?.problem,
      ];
      return ['agent', `${name} (${online ? traits.filter(Boolean).join('; ') : 'silent'})`];
    }),
    ...agents.flatMap(({ remote, online }) =>
      ((online && remote?.servers) || []).map(({ address, state, problem }) => [
        'server',
        `${address} (${state === 'standby' && problem ? `${state}; ${problem}` : state})`,
      ]),
    ),
    ...describeDirectories(cluster),
    ...timelines.flatMap(({ timeline, living, windows }) =>
      windows.map(({ from, to }) => [
        'restores to',
        `${local(from.time)} to ${local(to.time)} on timeline ${timeline}${living && timelines.length > 1 ? ', the living one' : ''}`,
      ]),
    ),
    ...cluster.generations
      .filter(({ generation }) => generation !== cluster.generation)
      .flatMap(({ generation, majorVersion, timelines: its }) =>
        livingOnly(its)
          .flatMap(({ windows }) => windows)
          .map(({ from, to }) => [
            'restores to',
            `${local(from.time)} to ${local(to.time)} in ${nameGeneration(generation, majorVersion)}, as a copy`,
          ]),
      ),
    [
      'last backup',
      lastBackup ? `${lastBackup.id} (${lastBackup.mode}), ${ago(lastBackup.endedAt)}` : '-',
    ],
    ['at risk', cluster.secondsAtRisk === null ? '-' : `${cluster.secondsAtRisk} s of commits`],
    // An older API sends none.
    ...(cluster.mirrors ?? []).map(({ name, caughtUpAt, walLagSeconds, lastBackupId }) => [
      'mirror',
      `${name}: ${caughtUpAt ? `WAL as of ${walLagSeconds} s ago` : 'not caught up yet'}, last backup ${lastBackupId ?? '-'}`,
    ]),
    ...(cluster.namedCopies ?? []).map((copy) => ['copy', describeNamedCopy(copy)]),
    ...agents.flatMap(({ name, restoreRoots }) =>
      restoreRoots?.length ? [['copies go in', `${restoreRoots.join(', ')} on ${name}`]] : [],
    ),
    ['last drill', drillOf(cluster)],
    ['policy', cluster.policy ?? '-'],
    ['next', nextOf(cluster)],
  ];
  return labelled(lines.map((line) => line.map(plain)));
}

export function agentsTable(agents: readonly AgentDto[]): string {
  return columns(
    ['AGENT', 'HOST', 'VERSION', 'LAST HEARD', 'REPORTS', 'CLUSTERS'],
    agents.map(({ name, host, version, lastSeenAt, signed, clusters, refusedClusters }) => [
      name,
      host,
      version,
      ago(lastSeenAt),
      signed ? 'signed' : 'unsigned',
      [...clusters, ...refusedClusters.map((cluster) => `${cluster} (refused)`)].join(', '),
    ]),
  );
}

export function tokensTable(tokens: readonly TokenDto[]): string {
  return columns(
    ['NAME', 'ROLE', 'SELECTOR', 'CREATED', 'REVOKED'],
    tokens.map(({ name, role, selector, createdAt, revokedAt }) => [
      name,
      role,
      formatSelector(selector) || '-',
      local(createdAt),
      revokedAt ? local(revokedAt) : '-',
    ]),
  );
}

export function describeSummary({ total, ...counts }: SummaryDto): string {
  const parts = Object.entries(counts).filter(([, count]) => count > 0);
  const clusters = total === 1 ? '1 cluster' : `${total} clusters`;
  return `of ${clusters}, ${parts.map(([state, count]) => `${count} ${state}`).join(', ')}`;
}

export function describeApplied(applied: AppliedDto, dryRun: boolean): string {
  const lines = (['created', 'changed', 'unchanged', 'removed'] as const).flatMap((fate) =>
    applied[fate].map((name) => `policy ${name}: ${dryRun ? 'would be ' : ''}${fate}`),
  );
  return [...lines, describeLimits(applied.limits)].join('\n');
}

export function describeLimits({ fleet, perHost }: LimitsDto): string {
  return `limits: ${fleet ?? 'none'} in the fleet, ${perHost ?? 'none'} on each host`;
}
