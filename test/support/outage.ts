import { expect } from 'vitest';

import { Fleet } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import { waitFor } from '../../sandbox/wait.js';
import { frozen, tripwire } from './faults.js';
import { agentFile } from './fleet.js';
import { Site, createTable, insertRows, rowsOf } from './site.js';

/**
 * A backup and a restore are held in the middle of their copies, lose Redis and the API for `seconds`, and go on.
 * A Redis that does not persist comes back empty.
 */
export async function playOutage({ seconds, persists }: { seconds: number; persists: boolean }) {
  const site = await Site.create();
  const other = await Site.create({ sandbox: site.sandbox, name: 'other' });
  for (const each of [site, other]) await each.sql(createTable('t', 5000));
  await other.backUp('full');
  await other.sql(insertRows('t', 5001, 5100));
  const rows = await rowsOf(other.cluster, 't');

  const args = persists ? ['--appendonly', 'yes'] : [];
  const redis = await startRedis(site.sandbox, { args });
  const fleet = await Fleet.start(site.sandbox, { PGMUSTER_QUEUE_URL: redis.url });
  const agents = [
    await fleet.startAgent('db-1', agentFile(site, 'shop'), tripwire('SIGSTOP', 'storeSlices', 2)),
    await fleet.startAgent('db-2', agentFile(other, 'other'), tripwire('SIGSTOP', 'syncPaths')),
  ];
  const workflows = [
    await fleet.post('shop/backups', { mode: 'full' }),
    await fleet.post('other/restores', { confirm: 'other', start: true }),
  ];
  for (const agent of agents) await frozen(agent);
  for (const workflow of workflows) await fleet.watch(workflow, ({ state }) => state === 'running');

  await redis.server.kill(persists ? 'SIGTERM' : 'SIGKILL');
  if (persists) await fleet.server!.kill();
  const until = Date.now() + seconds * 1000;
  for (const agent of agents) agent.process.kill('SIGCONT');
  await waitFor(
    'the copy to end without the queue',
    async () => (await site.json('show', '-a'))[0].stopLsn,
  );
  await waitFor('the outage to last', () => Date.now() > until, 2000 * seconds);

  await startRedis(site.sandbox, { port: redis.port, args });
  if (persists) await fleet.startServer();
  for (const workflow of workflows) {
    expect(await fleet.finished(workflow)).toMatchObject({
      error: null,
      state: 'succeeded',
      run: 1,
    });
  }
  expect(await site.statuses()).toEqual(['OK']);
  expect(agents[1].stderr.match(/"restoring /g)).toHaveLength(1);
  expect(await rowsOf(other.cluster, 't')).toBe(rows);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
}
