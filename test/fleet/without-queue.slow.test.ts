import { Redis } from 'ioredis';
import { describe, expect, it, onTestFinished } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import { agentFile, joinHost, lacks } from '../support/fleet.js';
import { Site, createTable, insertRows } from '../support/site.js';
import { setStandbyNames } from '../support/stream.js';

function restartAgent({ sandbox }: Site) {
  return sandbox.use(
    Child.pgmuster(['agent', '--config', sandbox.path('db-1.yaml')], {
      PGMUSTER_HOME: sandbox.path('agents'),
    }),
  );
}

function warnings({ stderr }: Child) {
  return stderr.split('\n').filter((line) => line && !line.includes('"level":"info"'));
}

describe('an agent without its queue', () => {
  it('streams for synchronous commits, stops when told to, and joins a PostgreSQL queue when that is back', async () => {
    const site = await Site.create();
    await site.sql(createTable('t', 10));
    const fleet = await Fleet.start(site.sandbox);
    const first = await fleet.startAgent(
      'db-1',
      agentFile(site, 'shop', { stream: 'synchronous' }),
    );
    await first.printed(/streaming timeline/);
    await setStandbyNames(site, 'pgmuster');

    await fleet.server!.kill('SIGTERM');
    await first.printed(/cannot reach the queue/);
    expect(await first.kill('SIGTERM')).toMatchObject({ code: 0 });

    const second = restartAgent(site);
    await second.printed(/cannot reach the queue/);
    await site.sql(insertRows('t', 11, 20));
    await fleet.startServer();
    await second.printed(/has joined the queue/);
    await fleet.run('shop/backups', { mode: 'full' });
    expect(second.stderr).not.toContain(new URL(await fleet.queueUrl()).password);
  });

  it.skipIf(lacks('Redis'))(
    'outlasts a refused login, later and at its start, and says so once',
    async () => {
      const site = await Site.create();
      const redis = await startRedis(site.sandbox);
      const fleet = await Fleet.start(site.sandbox, { PGMUSTER_QUEUE_URL: redis.url });
      const first = await joinHost(fleet, site);

      // A rebuilt Redis knows no user until the server is back.
      await fleet.server!.kill('SIGTERM');
      await redis.server.kill();
      await startRedis(site.sandbox, { port: redis.port });
      await first.printed(/refuses the login: WRONGPASS/);
      await fleet.startServer();
      await first.printed(/has joined the queue/);
      await fleet.run('shop/backups', { mode: 'full' });

      await fleet.server!.kill('SIGTERM');
      const admin = new Redis(redis.url);
      onTestFinished(() => admin.disconnect());
      await admin.call('ACL', 'DELUSER', 'pgmuster-agent-db-1');
      await first.printed(/has joined[^]*refuses the login/);
      expect(await first.kill('SIGTERM')).toMatchObject({ code: 0 });

      const second = restartAgent(site);
      await second.printed(/serving/);
      await fleet.startServer();
      await second.printed(/has joined the queue/);
      await fleet.run('shop/backups', { mode: 'incremental' });
      expect(warnings(second)).toEqual([expect.stringMatching(/refuses the login: WRONGPASS/)]);
    },
  );
});
