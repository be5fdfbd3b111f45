import { Gauge, Registry } from 'prom-client';

import { SECOND } from '#common/units';

import type { ClusterDto } from '../clusters/cluster.dto.js';
import type { SelfBackupDto } from '../self-backup/self-backup.dto.js';

export interface FleetState {
  readonly clusters: readonly ClusterDto[];
  readonly openWorkflows: ReadonlyArray<{ kind: string; state: string; count: number }>;
  readonly queueIsUp: boolean;
  readonly selfBackup: SelfBackupDto;
}

function seconds(time: string | null | undefined): number | undefined {
  return time ? Date.parse(time) / SECOND : undefined;
}

const OF_A_CLUSTER: Readonly<
  Record<
    string,
    [help: string, valueOf: (cluster: ClusterDto) => number | boolean | null | undefined]
  >
> = {
  cluster_healthy: ['Whether nothing is wrong.', ({ health }) => health.status === 'ok'],
  cluster_retired: ['Whether it is retired.', ({ retirement }) => retirement !== null],
  recoverable_until_timestamp_seconds: [
    'The newest moment that can be restored.',
    ({ recoverableUntil }) => seconds(recoverableUntil),
  ],
  last_backup_timestamp_seconds: [
    'When the newest OK backup ended.',
    ({ lastBackup }) => seconds(lastBackup?.endedAt),
  ],
  last_backup_duration_seconds: [
    'How long it took.',
    ({ lastBackup }) =>
      lastBackup?.endedAt
        ? (Date.parse(lastBackup.endedAt) - Date.parse(lastBackup.startedAt)) / SECOND
        : undefined,
  ],
  stored_bytes: [
    'What the backups and the WAL take in the repository.',
    ({ storedBytes }) => storedBytes,
  ],
  archiver_backlog_files: [
    'WAL files that wait for the archiver.',
    ({ archiver }) => archiver?.backlog,
  ],
  archiver_lag_seconds: ['How long the oldest has waited.', ({ archiver }) => archiver?.lagSeconds],
  commits_at_risk_seconds: [
    'How many seconds of commits would be lost with the host.',
    (cluster) => cluster.secondsAtRisk,
  ],
  stream_up: [
    'Whether the stream runs and keeps up.',
    ({ archiver }) => archiver?.stream && archiver.stream.state === 'streaming',
  ],
  stream_lag_bytes: [
    "The WAL that the stream's slot keeps.",
    ({ archiver }) => archiver?.stream?.lagBytes,
  ],
  last_drill_timestamp_seconds: [
    'When the last drill ended.',
    ({ lastDrill }) => seconds(lastDrill?.finishedAt),
  ],
  last_drill_passed: ['Whether it passed.', ({ lastDrill }) => lastDrill?.passed],
  last_drill_recovery_seconds: [
    'Its recovery time.',
    ({ lastDrill }) => lastDrill?.recoverySeconds,
  ],
};

/** A retired cluster has only these series, so that no rule on the others fires for it. */
const OF_THE_RETIRED = ['cluster_retired', 'stored_bytes'];

/** Made anew for each scrape, so that every API instance gives the same figures. */
export function registryOf({
  clusters,
  openWorkflows,
  queueIsUp,
  selfBackup,
}: FleetState): Registry {
  const registry = new Registry();
  const gauge = (name: string, help: string, ...labelNames: string[]): Gauge =>
    new Gauge({ name: `pgmuster_${name}`, help, labelNames, registers: [registry] });

  for (const [name, [help, valueOf]] of Object.entries(OF_A_CLUSTER)) {
    const metric = gauge(name, help, 'cluster');
    for (const cluster of clusters) {
      if (cluster.retirement && !OF_THE_RETIRED.includes(name)) continue;
      const value = valueOf(cluster) ?? undefined;
      if (value !== undefined) metric.set({ cluster: cluster.name }, Number(value));
    }
  }

  const problem = gauge(
    'cluster_problem',
    'A reason of ill health.',
    'cluster',
    'code',
    'severity',
  );
  const online = gauge(
    'agent_online',
    'Whether the agent has reported in the last 30 seconds.',
    'agent',
  );
  const watched = clusters.filter(({ retirement }) => !retirement);
  for (const { name, health, agents } of watched) {
    for (const { code, severity } of health.reasons) {
      problem.set({ cluster: name, code, severity }, 1);
    }
    for (const agent of agents) online.set({ agent: agent.name }, Number(agent.online));
  }

  const walLag = gauge(
    'mirror_wal_lag_seconds',
    "How long ago the mirror had all the repository's WAL.",
    'cluster',
    'mirror',
  );
  const backupLag = gauge(
    'mirror_backup_lag_seconds',
    'How long the oldest backup that it lacks has waited.',
    'cluster',
    'mirror',
  );
  for (const { name: cluster, mirrors } of watched) {
    for (const { name: mirror, walLagSeconds, backupLagSeconds } of mirrors) {
      walLag.set({ cluster, mirror }, walLagSeconds);
      backupLag.set({ cluster, mirror }, backupLagSeconds);
    }
  }

  const open = gauge('workflows_open', 'Workflows that are queued or running.', 'kind', 'state');
  for (const { kind, state, count } of openWorkflows) open.set({ kind, state }, count);
  gauge('queue_up', 'Whether the API reaches its queue.').set(Number(queueIsUp));
  gauge('self_backup_ok', "Whether the server's backup of itself is current.").set(
    Number(selfBackup.state === 'ok'),
  );
  gauge('self_backup_timestamp_seconds', 'When its newest copy was made, or 0.').set(
    seconds(selfBackup.savedAt) ?? 0,
  );
  return registry;
}
