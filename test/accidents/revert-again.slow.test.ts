import { rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { quoteShellWord } from '#postgres/conf/conf-file';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { Shop } from '../support/reverts.js';
import { Site } from '../support/site.js';

/** It has no key, so only the record of reverts keeps a second run from doubling its rows. */
async function openShop(options = {}) {
  const site = await Site.create(options);
  const shop = await Shop.open(site);
  const space = await site.sandbox.directory('space');
  await shop.sql(
    `CREATE TABLESPACE space LOCATION '${space}'`,
    'CREATE TABLE visits TABLESPACE space AS SELECT n % 10 AS n FROM generate_series(1, 100) n',
  );
  await site.backUp('full');
  return { site, shop, count: () => shop.value('SELECT count(*) FROM visits') };
}

it('asks at a terminal with nothing locked, and merges what was written meanwhile', async () => {
  const { site, shop, count } = await openShop();
  const xid = await shop.commit('DELETE FROM visits WHERE n < 5');
  const ask = async () => {
    const command = [inject('executable'), ...shop.args(xid)].map(quoteShellWord).join(' ');
    const terminal = new Child('script', ['-qec', command, '/dev/null'], {
      stdio: 'pipe',
      env: { ...cleanEnvironment(), ...site.env, SHELL: '/bin/sh' },
    });
    await site.sandbox.use(terminal).printed(/public.visits +50 [^]*\[y\/N\]/);
    return (answer: string) => (terminal.process.stdin!.write(`${answer}\n`), terminal.ended);
  };

  expect((await (await ask())('')).code).toBe(12);
  expect(await count()).toBe('50');

  const [first, second] = [await ask(), await ask()];
  await shop.sql('BEGIN; LOCK TABLE visits NOWAIT; INSERT INTO visits VALUES (99); COMMIT');
  expect((await first('y')).stdout).toMatch(/is taken back/);
  expect((await second('yes')).stdout).toMatch(/Nothing is left to take back/);
  expect(await count()).toBe('101');
});

it('reverts across a restore, and anew when that has undone the revert', async () => {
  const { site, shop, count } = await openShop({
    init: ['--encrypt'],
    env: { PGMUSTER_PASSPHRASE: 'open sesame, please' },
  });
  const first = await shop.commit('DELETE FROM visits WHERE n < 5');
  const { xid } = await shop.revert(first);
  await site.archiveWal();
  await site.restoreInPlace('--before', String(xid));
  expect(await count()).toBe('50');

  // These take the ids that the revert had on the old timeline.
  for (const _ of [1, 2, 3]) await shop.commit('SELECT');
  const second = await shop.commit('DELETE FROM visits WHERE n = 9');
  expect(await shop.revert(`${first},${second}`)).toMatchObject({ tables: [{ inserted: 60 }] });
  expect(await shop.revert(first)).toMatchObject({ outcome: 'unchanged' });
  expect(await count()).toBe('100');
});

it('refuses a standby, and a span whose end it cannot see', async () => {
  const site = await Site.create();
  const shop = await Shop.open(site);
  await shop.sql('CREATE TABLE t AS SELECT generate_series(1, 10) AS n');
  await site.backUp('full');
  const standby = await site.standby();
  const since = await site.cluster.now();
  const xid = await shop.commit('DELETE FROM t WHERE n = 1');
  await shop.refuses(xid, /is a standby/, ...standby.connectionArgs);

  await site.archiveWal();
  await shop.commit('DELETE FROM t WHERE n = 2');
  await standby.stop('immediate');
  rmSync(join(standby.pgdata, 'pg_wal'), { recursive: true });
  const span = [
    'revert',
    '-d',
    'postgres',
    '--since',
    since,
    '--table=t',
    '--kind=delete',
    '--yes',
  ];
  expect(await site.refuses([...span, '-D', standby.pgdata], 'REVERT_REFUSED', 21)).toMatch(
    /not archived yet/,
  );
  expect(await site.json(...span)).toMatchObject({ transactions: 2 });
});
