import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { RESTORE_MARKER } from '#engine/own-files';
import { startAndRecover } from '#engine/restore/recover/await-recovery';

import { Child } from '../../sandbox/child.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, flipByte, frozen, smallDisk, thaw, tripwire } from '../support/faults.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { Site, createTable, insertRows, testSandbox } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';
const STARTED = 'SELECT pg_postmaster_start_time()::text';
const STAGE = 'pgsql_tmp.pgmuster-next';
const RESTORE = ['restore', '--stop', '--start'];

async function runningSite(options = {}) {
  const site = await Site.pushing(options);
  await site.sql(createTable('t', 5));
  const backup = await site.backUp('full');
  await site.sql(insertRows('t', 6, 10));
  return { site, cluster: site.cluster, backup, stage: join(site.cluster.pgdata, STAGE) };
}

/** The restore stops itself once its files are built, just before it stops the server. */
function built(site: Site, ...args: string[]) {
  return frozen(
    site.start([...RESTORE, ...args], tripwire('SIGSTOP', `rename .*${STAGE}/stage.json`, 2)),
  );
}

describe('restore --stop', () => {
  it('builds while the server takes commits, and reads no pack after the stop', async () => {
    const { site, cluster, backup, stage } = await runningSite();
    const restoring = await built(site);

    // All of this comes after the first plan.
    await site.sql(insertRows('t', 11, 15));
    const later = await site.backUp('full');
    await site.sql(insertRows('t', 16, 20));
    for (const pack of [backup, later].flatMap((one) => site.filesOf(one)[0])) {
      writeFileSync(pack, '');
    }

    await thaw(restoring);
    await restoring.succeeded();
    expect(await cluster.value(COUNT)).toBe('20');
    expect(existsSync(stage)).toBe(false);
  });

  it('leaves a short replay its WAL, and the opened server nothing of that', async () => {
    const { site, cluster } = await runningSite();
    await site.archiveWal();
    await site.sql(insertRows('t', 11, 15));
    await site.json('restore', '--stop');

    // Any call of `archive-get` that had to fetch a segment would stop the recovery.
    for (const path of filesUnder(join(site.repository, 'wal'))) flipByte(path);
    await cluster.start();
    await cluster.waitUntil('NOT pg_is_in_recovery()');
    expect(await cluster.value(COUNT)).toBe('15');
    const left = filesUnder(join(cluster.pgdata, 'pg_wal'));
    expect(left.filter((path) => path.endsWith('.planned'))).toEqual([]);
    expect(
      await cluster.value(
        `SELECT count(*) FROM pg_file_settings WHERE name = 'recovery_init_sync_method'`,
      ),
    ).toBe('0');
  });

  it('takes along a tablespace that was made while it built, and so does its undo', async () => {
    const { site, cluster } = await runningSite();
    const restoring = await built(site);
    const location = await site.sandbox.directory('ts');
    await site.sql(
      `CREATE TABLESPACE ts LOCATION '${location}'`,
      'ALTER TABLE t SET TABLESPACE ts',
    );
    await thaw(restoring);
    await restoring.succeeded();
    await site.sql(insertRows('t', 11, 11));
    expect(await cluster.value(COUNT)).toBe('11');

    await site.json('restore', '--undo', '--stop', '--start');
    expect(await cluster.value(COUNT)).toBe('10');
    expect(readdirSync(location)).toHaveLength(1);
  });

  it('leaves the server running, and an earlier way back alone, when it fails or is killed early', async () => {
    const { site, cluster, backup, stage } = await runningSite();
    await site.json(...RESTORE, '--recovery-target=immediate', '--recovery-target-action=promote');
    await site.sql(insertRows('t', 101, 101));
    const started = await cluster.value(STARTED);

    const killed = await site.start(RESTORE, tripwire('SIGKILL', 'writeSlices')).ended;
    expect(killed.stderr).toContain('tripped');
    expect((await site.run('check')).stdout).toContain(STAGE);
    expect((await site.run('restore', '--undo', '--stop')).stderr).toMatch(
      /WARNING: .*Another undo/,
    );

    const [pack] = site.filesOf(backup)[0];
    flipByte(pack, 100);
    await site.refuses(RESTORE, 'BACKUP_CORRUPT', 22);
    expect([await cluster.value(STARTED), existsSync(stage)]).toEqual([started, false]);
    await site.json('restore', '--undo', '--stop', '--start');
    expect(await cluster.value(COUNT)).toBe('10');
  });

  it('starts the old server again when its lease is gone by the time of the swap', async () => {
    const { site, cluster, stage } = await runningSite();
    const restoring = await built(site);
    for (const lease of filesUnder(join(site.repository, 'leases'))) rmSync(lease);
    await thaw(restoring);

    expect((await restoring.ended).stderr).toMatch(/has been started again[^]*\[LEASE_LOST\]/);
    expect(await cluster.value(COUNT)).toBe('10');
    expect([stage, join(cluster.pgdata, RESTORE_MARKER)].filter(existsSync)).toEqual([]);
  });

  it.each([
    ['stopping', 'stop', 'has been started again'],
    ['starting', 'start', 'The restore itself is complete'],
  ])('leaves a server running when Ctrl-C comes while it is %s one', async (_, verb, said) => {
    const { site, cluster } = await runningSite();
    // Each of these says when its turn has come, and waits to be let on.
    const pgBin = await site.sandbox.directory('bin');
    const [called, goOn] = [join(pgBin, 'called'), join(pgBin, 'go-on')];
    const wait = `touch ${called}; until [ -e ${goOn} ]; do sleep 0.05; done`;
    const write = (name: string, script: string) =>
      writeFileSync(join(pgBin, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
    write('held-postgres', `${wait}; exec ${cluster.pgBin}/postgres "$@"`);
    const hold = verb === 'stop' ? wait : `set -- "$@" -p ${pgBin}/held-postgres`;
    write('pg_ctl', `if [ "$1" = ${verb} ]; then ${hold}; fi; exec ${cluster.pgBin}/pg_ctl "$@"`);

    const restoring = site.sandbox.use(
      Child.pgmuster([...RESTORE, `--pg-bin=${pgBin}`], site.env, { detached: true }),
    );
    await waitFor('pg_ctl', () => existsSync(called));
    process.kill(-restoring.process.pid!, 'SIGINT');
    writeFileSync(goOn, '');

    expect((await restoring.ended).stderr).toContain(said);
    await waitFor('the server', async () => (await cluster.value(COUNT).catch(() => '')) === '10');
  });

  it.skipIf(!inject('parts').mount)(
    'never takes the room that the running server needs',
    async () => {
      const sandbox = await testSandbox();
      const disk = await smallDisk(sandbox, 'small', 400);
      const site = await Site.create({
        sandbox,
        name: 'small/main',
        repository: sandbox.path('repository'),
      });
      await site.sql(createTable('t', 5));
      const { clusterBytes } = await site.backUp('full');
      const started = await site.cluster.value(STARTED);

      const restoring = await frozen(site.start(RESTORE, tripwire('SIGSTOP', 'writeSlices')));
      await disk.fill(clusterBytes + 20 * 2 ** 20);
      await thaw(restoring);
      expect((await restoring.ended).stderr).toMatch(
        /which the running server may need \[DISK_FULL\]/,
      );
      expect(await site.cluster.value(STARTED)).toBe(started);

      const { stderr, code } = await site.run(...RESTORE);
      expect([code, stderr]).toEqual([
        0,
        expect.stringMatching(/old cluster is kept[^]*cannot be built beside/),
      ]);
      expect(await site.cluster.value(COUNT)).toBe('5');
    },
  );
});

it('does not start a restored server whose landing it could not check', async () => {
  const { site, cluster } = await runningSite();
  await site.json('restore', '--stop');
  writeFileSync(join(cluster.pgdata, RESTORE_MARKER), '{');
  const starting = startAndRecover(
    { log: () => {}, signal: new AbortController().signal },
    { server: cluster, connection: { port: cluster.port }, action: 'promote' },
  );
  await expect(starting).rejects.toMatchObject({ code: 'CORRUPT_DATA' });
  expect(existsSync(join(cluster.pgdata, 'postmaster.pid'))).toBe(false);
});

it('has an agent build before the stop, keep the old cluster, and give it up on request', async () => {
  const { site, cluster, backup, stage } = await runningSite();
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  // Whatever reads a pack once the server has stopped fails.
  const stopCommand = `test -d ${stage}/new/base && rm ${site.filesOf(backup)[0].join(' ')} && ${asOwner(site)} ${cluster.pgBin}/pg_ctl stop`;
  await fleet.startAgent('db-1', agentFile(site, 'shop', { stopCommand }));

  const { result } = await fleet.run('shop/restores', { confirm: 'shop', start: true });
  expect([result.server.state, await cluster.value(COUNT)]).toEqual(['promoted', '10']);
  expect(existsSync(stage)).toBe(false);

  await expect(fleet.post('shop/restores', { forgetOld: true })).rejects.toThrow(
    /CONFIRMATION_REQUIRED/,
  );
  const forget = () =>
    fleet.command('restore', 'shop', '--forget-old', '--confirm=shop').succeeded();
  expect(await forget()).toMatch(/^removed the cluster/m);
  expect(await forget()).toMatch(/^no replaced cluster is kept/m);
});

function asOwner({ sandbox: { owner } }: Site) {
  return owner ? `setpriv --reuid ${owner.uid} --regid ${owner.gid} --clear-groups` : '';
}
