/**
 * Many agents in one process, on real BullMQ workers with the agent's own signature check and outbox.
 * The engine is a STAND-IN: each step returns at once, and only moves a made-up record on.
 */
import { randomBytes } from 'node:crypto';

import { Queue, Worker, type Job } from 'bullmq';

import type { BackupSummary } from '#catalog/backup-summary';
import { seenNow } from '#catalog/health/evidence';
import { Repeater } from '#common/concurrency';
import { shutdownSignal, whenAborted } from '#common/shutdown';
import { HOUR } from '#common/units';
import { LANES, REPORT_QUEUE, agentQueue } from '#workflows/names';
import { Outbox } from '#workflows/outbox';
import { openQueueConnection } from '#workflows/queue-connection';
import { HEARTBEAT_INTERVAL, sendReport } from '#workflows/reports';
import { openOrder, parsePublicKey } from '#workflows/signing';

const [url, key, ...counts] = process.argv.slice(2);
const [agents, clustersEach, backupsEach] = counts.map(Number) as [number, number, number];
const serverKey = parsePublicKey(key!)!;
const { options } = await openQueueConnection(url!);
const reports = new Queue(REPORT_QUEUE, options);

function madeUpBackup(time: number): BackupSummary {
  const at = new Date(time).toISOString();
  return {
    id: `${at.replace(/[-:]|\.\d+/g, '')}-${randomBytes(3).toString('hex')}`,
    mode: 'full',
    status: 'OK',
    parentId: null,
    startedAt: at,
    endedAt: at,
    combinedFrom: null,
    pin: null,
    timeline: 1,
    startLsn: '0/1000028',
    stopLsn: '0/1000100',
    clusterBytes: 1e9,
    readDataBytes: 1e9,
    readWalBytes: 16e6,
    storedBytes: 2e8,
    compressed: true,
    readLogBytes: null,
    problem: null,
    damage: null,
  };
}

function startAgent(agent: string): void {
  const outbox = new Outbox(agent, (news) => sendReport(reports, news), console.error);
  const history = (): BackupSummary[] =>
    Array.from({ length: backupsEach }, (_, i) => madeUpBackup(Date.now() - (i + 1) * HOUR));
  const catalogs = new Map(
    Array.from({ length: clustersEach }, (_, i) => [`${agent}-${i}`, history()]),
  );

  const report = (cluster: string): Promise<void> => {
    const backups = catalogs.get(cluster)!;
    const [to, from] = [backups[0]!, backups.at(-1)!].map(({ startedAt }) => ({
      time: startedAt,
      lsn: '0/1000028',
    }));
    const windows = [{ backupId: backups.at(-1)!.id, from: from!, to: to! }];
    outbox.addCatalog(cluster, {
      backups,
      timelines: [{ timeline: 1, parent: null, windows, gaps: [] }],
      findings: {
        systemIdentifier: '1',
        lastBackupId: backups.find(({ status }) => status === 'OK')?.id ?? null,
        fullSeconds: 0,
        corrupt: { current: [], lost: [] },
        missing: [],
        lostHistory: null,
        journalDamage: null,
        notArrived: null,
      },
    });
    return outbox.flush();
  };

  const perform = async (job: Job): Promise<object> => {
    const order = openOrder(job.data, { agent, jobId: job.id }, serverKey);
    const backups = catalogs.get(order.cluster)!;
    if (order.job === 'agent.report') outbox.forget(order.cluster);
    if (order.job === 'backup.backup') {
      backups.unshift({ ...madeUpBackup(Date.now()), status: 'RUNNING' });
    }
    if (order.job === 'backup.archive') backups[0] = { ...backups[0]!, status: 'DONE' };
    if (order.job === 'backup.validate') backups[0] = { ...backups[0]!, status: 'OK' };
    if (order.job === 'backup.retention') backups.pop();
    outbox.addLog(job.id, 'info', 'the stand-in engine did nothing');
    await report(order.cluster);
    return { backup: backups[0] };
  };

  for (const lane of LANES) {
    new Worker(agentQueue(agent, lane), perform, { ...options, concurrency: 2 })
      .on('active', (job) => outbox.addMove(job.id))
      .on('completed', (job) => outbox.addMove(job.id, !job.parentKey))
      .on('failed', (job) => outbox.addMove(job?.id, true));
  }

  const heartbeat = async (): Promise<void> => {
    const fixed = {
      pgdata: '/none',
      role: 'primary',
      timeline: 1,
      problem: null,
      archiver: null,
      server: seenNow({
        state: 'primary',
        systemIdentifier: '1',
        isStandby: false,
        archiving: 'on',
        refusal: null,
      } as const),
      catalogAgeSeconds: 0,
    } as const;
    const clusters = [...catalogs.keys()].map((name) => ({
      ...fixed,
      name,
      labels: { env: 'bench' },
      digest: outbox.digestOf(name),
    }));
    await sendReport(reports, {
      kind: 'heartbeat',
      agent,
      host: agent,
      version: 'stand-in',
      clusters,
    });
  };
  void Promise.all([...catalogs.keys()].map(report)).then(
    () => new Repeater(HEARTBEAT_INTERVAL, heartbeat, console.error),
  );
}

for (let i = 0; i < agents; i++) startAgent(`host-${String(i).padStart(3, '0')}`);
await whenAborted(shutdownSignal());
process.exit();
