import type { BackupDto } from '#api/clusters/cluster.dto';
import type { EventDto } from '#api/events/event.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { MODE_LABELS } from '#catalog/backup-record';
import { messageOf } from '#common/errors';
import { shutdownSignal, whenAborted } from '#common/shutdown';
import { formatSize } from '#common/units';
import { embeddedBinaries } from '#postgres/server/embedded';

import { Child } from '../sandbox/child.js';
import type { Cluster } from '../sandbox/cluster.js';
import { Fleet } from '../sandbox/fleet.js';
import { reservePort } from '../sandbox/ports.js';
import { Sandbox } from '../sandbox/sandbox.js';
import { createHost, entryOf, together } from './hosts.js';
import { addNeighbours } from './neighbours.js';
import { fingerprint, underLoad } from './shop.js';

const NIGHTLY = {
  selector: { env: 'prod' },
  schedules: {
    full: '0 2 * * 0',
    incremental: '0 2 * * 1-6',
    mirror: '0 3 * * *',
    copy: '0 4 * * *',
  },
  retention: { keepDataDays: 14 },
};

const shutdown = shutdownSignal();

/** Also the places at which an interrupted demo stops, with nothing half started. */
function say(text: string): void {
  shutdown.throwIfAborted();
  console.log(text);
}

function stepsOf({ steps, createdAt, finishedAt }: WorkflowDto): string {
  const seconds = (Date.parse(finishedAt!) - Date.parse(createdAt)) / 1000;
  return `${steps.map(({ name }) => name).join(' → ')}, ${seconds.toFixed(1)} s`;
}

async function backUp(fleet: Fleet, name: string, cluster: Cluster, mode: string): Promise<void> {
  const [workflow, commits] = await underLoad(cluster, () =>
    fleet.run(`${name}/backups`, { mode }),
  );
  const { backup } = workflow.result as { backup: BackupDto };
  const sizes = `${formatSize(backup.clusterBytes)} stored as ${formatSize(backup.storedBytes)}`;
  say(
    `  ${name}: ${MODE_LABELS[backup.mode]} is ${backup.status}, ${sizes}, beside ${commits} commits`,
  );
  say(`    ${stepsOf(workflow)}`);
}

async function loseAndRevert(fleet: Fleet, shop: Cluster): Promise<void> {
  const before = await fingerprint(shop);
  await shop.sql('UPDATE orders SET cents = 0');
  say(`\nThe table "orders" of shop had ${before}.`);
  say('Then came "UPDATE orders SET cents = 0", without its WHERE. The WAL says:');

  const env = { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token };
  const listed = await Child.pgmuster(
    ['fleet', 'events', 'shop', '--since', '1h', '--json'],
    env,
  ).succeeded();
  const [event] = JSON.parse(listed) as EventDto[];
  if (event?.kind !== 'update') throw new Error('the UPDATE was not found');
  const { time, rows, table, database, xid } = event;
  say(`    ${time}: transaction ${xid} updated ${rows} rows of ${table}`);

  const args = ['fleet', 'revert', 'shop', '-d', database!, '--xid', String(xid), '--yes'];
  say(`Taking it back while the server runs on, with "pgmuster ${args.join(' ')}":`);
  const printed = await Child.pgmuster(args, env).succeeded();
  say(printed.trimEnd().replaceAll(/^/gm, '    '));

  const after = await fingerprint(shop);
  if (after !== before) throw new Error(`the reverted table has ${after}`);
  say(`The table has ${after} again.`);
}

async function loseAndRestore(fleet: Fleet, shop: Cluster): Promise<void> {
  const before = await fingerprint(shop);
  const time = await shop.now();
  await shop.sql('DROP TABLE orders');
  say(
    `\nAt ${time} the table "orders" of shop had ${before}.\nThen it was dropped. Restoring to that moment:`,
  );

  const workflow = await fleet.run('shop/restores', {
    target: { time },
    start: true,
    confirm: 'shop',
  });
  say(`    ${stepsOf(workflow)}`);

  const after = await fingerprint(shop);
  if (after !== before) throw new Error(`the restored table has ${after}`);
  say(`The table is back with ${after}: the rows are equal.`);
}

async function tellStory(fleet: Fleet, shop: Cluster): Promise<void> {
  await backUp(fleet, 'shop', shop, 'incremental');
  await loseAndRevert(fleet, shop);
  await loseAndRestore(fleet, shop);
}

async function demo(): Promise<void> {
  await using sandbox = await Sandbox.create();
  const queueUrl = process.env.PGMUSTER_QUEUE_URL || undefined;
  say(
    `Starting the API with its embedded database and ${queueUrl ? 'the queue in PGMUSTER_QUEUE_URL' : 'queue'}.`,
  );

  const pgBin = await embeddedBinaries(sandbox.owner, sandbox.root);
  const [fleet, host] = await together(
    Fleet.start(sandbox, { PGMUSTER_QUEUE_URL: queueUrl, ...mailSettings() }),
    createHost(sandbox, pgBin, 'shop', 30_000),
  );
  const shop = host.cluster;

  const staging = { directory: sandbox.path('staging'), port: await reservePort() };
  await together(
    fleet.startAgent('demo-1', {
      restoreRoots: [await sandbox.directory('demo-1-restores')],
      clusters: { shop: entryOf(host, 'prod', { copies: { staging } }) },
    }),
    fleet.send('PUT', '/v1/policies/nightly', NIGHTLY),
  );
  say(`  agent demo-1 serves the cluster "shop" on port ${shop.port}`);

  say('\nBacking up through the API, under write load:');
  await backUp(fleet, 'shop', shop, 'full');

  // The story mostly waits for one process at a time, so the rest of the fleet is set up beside it.
  const [neighbours] = await together(
    addNeighbours(sandbox, fleet, pgBin, shutdown),
    tellStory(fleet, shop),
  );
  say('\nMeanwhile two more clusters have joined, and have been backed up:');
  for (const line of neighbours) say(`  ${line}`);
  if (!process.stdout.isTTY || !process.stdin.isTTY) return;

  say(`\nThis link opens the dashboard, signed in:\n  ${fleet.url}/#token=${fleet.token}`);
  say(`The API's routes are at ${fleet.url}/docs. Try:`);
  say(`  curl -H 'Authorization: Bearer ${fleet.token}' ${fleet.url}/v1/clusters/shop/backups`);
  say('Ctrl-C stops everything and removes the sample data.');
  await whenAborted(shutdown);
}

// A closed terminal or pipe must end in the same clean-up as Ctrl-C.
process.on('SIGHUP', () => process.kill(process.pid, 'SIGTERM'));
process.stdout.on('error', () => process.kill(process.pid, 'SIGTERM'));

await demo().catch((error: unknown) => {
  console.error(shutdown.aborted ? 'Stopped.' : `The demo failed: ${messageOf(error)}`);
  process.exitCode = 1;
});

/** So that mail alerts can be tried. No other setting of a real server may reach the demo's. */
function mailSettings(): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(process.env).filter(([name]) => name.startsWith('PGMUSTER_SMTP_')),
  );
}
