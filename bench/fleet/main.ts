import { readFile } from 'node:fs/promises';
import { availableParallelism, cpus } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { Redis } from 'ioredis';
import { chromium } from 'playwright-core';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { Page } from '#api/http/paging';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { messageOf } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { comparison } from '../report.js';

const [AGENTS, CLUSTERS_EACH, BACKUPS_EACH] = [200, 5, 100];
const CLUSTERS = AGENTS * CLUSTERS_EACH;

const LISTS = [
  'clusters',
  'clusters?selector=env%3Dbench',
  'agents',
  'workflows',
  'clusters/host-100-0/backups',
];

/** The 95th percentile of the slowest list route, asked in turn for as long as `goesOn`. */
async function slowestList(
  fleet: Fleet,
  goesOn: (round: number) => boolean | Promise<boolean>,
): Promise<number> {
  const times = LISTS.map((): number[] => []);
  for (let round = 0; await goesOn(round); round++) {
    for (const [i, path] of LISTS.entries()) {
      const start = performance.now();
      await fleet.get(`/v1/${path}`);
      times[i]!.push(performance.now() - start);
      await sleep(50);
    }
  }
  return Math.max(
    ...times.map((all) => all.sort((a, b) => a - b)[Math.ceil(0.95 * all.length) - 1]!),
  );
}

/** From opening the fleet page in a new browser until it has counted every cluster. */
async function dashboardSeconds(fleet: Fleet): Promise<number> {
  const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--disable-gpu'];
  await using browser = await chromium.launch({ executablePath: '/usr/bin/chromium', args });
  const page = await browser.newPage();

  const start = performance.now();
  await page.goto(`${fleet.url}/#token=${fleet.token}`);
  await page.getByText(`${CLUSTERS.toLocaleString('en')} clusters`).waitFor();
  return (performance.now() - start) / SECOND;
}

async function benchmark(): Promise<void> {
  await using sandbox = await Sandbox.create();
  const { url } = await startRedis(sandbox, { args: ['--appendonly', 'yes'] });
  const fleet = await Fleet.start(sandbox, { PGMUSTER_QUEUE_URL: url });
  const { key } = await fleet.get<{ key: string }>('/v1/server-key');
  await fleet.send('PUT', '/v1/policies/all', {
    selector: {},
    rpo: '1d',
    schedules: { full: '0 0 29 2 *' },
  });

  const counts = [AGENTS, CLUSTERS_EACH, BACKUPS_EACH].map(String);
  sandbox.use(
    new Child(process.execPath, [
      join(import.meta.dirname, 'stand-in-agents.js'),
      url,
      key,
      ...counts,
    ]),
  );
  const clusters = async (): Promise<ClusterDto[]> =>
    (await fleet.get<Page<ClusterDto>>('/v1/clusters?limit=1000')).items;
  await waitFor(
    'the fleet to report',
    async () => (await clusters()).filter(({ lastBackup }) => lastBackup).length === CLUSTERS,
    5 * MINUTE,
  );
  const quiet = await slowestList(fleet, (round) => round < 40);

  const [startedAt, start] = [new Date().toISOString(), performance.now()];
  let workflow = await fleet.send<WorkflowDto>('POST', '/v1/fleet/backups', {
    mode: 'full',
    selector: { env: 'bench' },
  });
  const enqueued = (performance.now() - start) / SECOND;
  const busy = await slowestList(
    fleet,
    async () => (workflow = await fleet.get(`/v1/workflows/${workflow.id}`)).finishedAt === null,
  );

  const fresh = (await clusters()).filter(({ lastBackup }) => lastBackup!.startedAt >= startedAt);
  if (workflow.summary?.succeeded !== CLUSTERS || fresh.length !== CLUSTERS) {
    throw new Error(
      `${fresh.length} clusters have a new backup: ${JSON.stringify(workflow.summary)}`,
    );
  }

  const redis = new Redis(url);
  await waitFor(
    'finished jobs to go',
    async () => (await redis.keys('pgmuster:*@*:completed')).length === 0,
  ).finally(() => redis.disconnect());
  const status = await readFile(`/proc/${fleet.server!.process.pid}/status`, 'utf8');

  console.log(
    `${availableParallelism()} cores of ${cpus()[0]?.model}, shared by the API, its database, Redis and the agents.`,
  );
  console.log(
    `${AGENTS} agents, ${CLUSTERS} clusters, ${CLUSTERS * BACKUPS_EACH} backup records. The engine is a stand-in.\n`,
  );
  const figures = {
    'fleet backup enqueued, s': enqueued,
    'all its graphs drained, s':
      (Date.parse(workflow.finishedAt!) - Date.parse(startedAt)) / SECOND,
    'slowest list route at rest, p95 ms': quiet,
    'slowest list route meanwhile, p95 ms': busy,
    'the fleet page shown, s': await dashboardSeconds(fleet),
    "the API's peak memory, MB": Number(/VmHWM:\s*(\d+)/.exec(status)![1]) / 1000,
  };
  console.log(comparison(new Map([['stand-in fleet', [figures]]])));
}

await benchmark().catch((error: unknown) => {
  console.error(`The benchmark failed: ${messageOf(error)}`);
  process.exitCode = 1;
});
