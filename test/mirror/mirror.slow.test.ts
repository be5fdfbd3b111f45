import { execFileSync } from 'node:child_process';
import { existsSync, renameSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';

import { expect, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import { mapConcurrently } from '#common/concurrency';
import { segmentName } from '#postgres/wal/wal-name';
import { archivedKey } from '#repository/wal/wal-names';

import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, flipByte, sabotage, snapshot } from '../support/faults.js';
import { agentFile, startFleet, stepStates } from '../support/fleet.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { bucketSite } from '../support/s3.js';
import { Site, recover, rowsOf } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

it('leaves a whole repository wherever it is killed, and goes on from there', async () => {
  const site = await Site.create();
  const mirror = through(site, site.sandbox.path('mirror'));
  const pristine = site.sandbox.path('pristine');
  await grow(site, 'full');
  await site.json('mirror', pristine);
  await grow(site, 'incremental');
  const rows = await rowsOf(site.cluster, 't');
  site.emptyArchive();

  const seen = new Set();
  for (let [nth, code] = [1, null as number | null]; code !== 0; nth += 2) {
    rmSync(mirror.repository, { recursive: true, force: true });
    execFileSync('cp', ['-a', pristine, mirror.repository]);
    const trap = sabotage(site.sandbox, { kind: 'kill', nth, under: mirror.repository });
    ({ code } = await site.start(['mirror', mirror.repository], trap).ended);

    const { chain, wal } = await mirror.json(
      'restore',
      '--check',
      '-D',
      site.sandbox.path('nowhere'),
    );
    const state = `${chain.length} ${wal.segments}`;
    if (seen.has(state)) continue;
    seen.add(state);
    await mirror.json('validate', '--recheck');
    await site.json('mirror', mirror.repository);
    expect(await restoredRows(mirror), `after call ${nth}`).toBe(rows);
  }
  expect(seen.size).toBeGreaterThan(2);
});

it('costs a few requests when nothing is new, at any age, and copies a streamed tail', async () => {
  const { server, site } = await bucketSite();
  const mirror = through(site, server.address('second'));
  const idleCost = async () => {
    await site.json('mirror', mirror.repository);
    const before = server.calls.length;
    expect(await site.json('mirror', mirror.repository)).toMatchObject({ bytes: 0 });
    return server.calls.slice(before).map(({ method }) => method);
  };
  await grow(site, 'full', 'incremental');
  const young = await idleCost();
  expect([young.length <= 12, new Set(young)]).toEqual([true, new Set(['GET'])]);

  const stream = await startStream(site, '--synchronous');
  for (const id of [1, 2, 3]) {
    if (id === 3) await site.archiveWal();
    await site.sql(`DELETE FROM t WHERE id = ${id}`);
    await streamed(site);
    await site.json('mirror', mirror.repository);
    expect(await restoredRows(mirror)).toBe(await rowsOf(site.cluster, 't'));
  }
  await stream.kill();
  expect(await mirror.json('validate', '--recheck')).toHaveLength(2);
  const streaming = await idleCost();

  const years = Array.from({ length: 2500 }, (_, i) =>
    archivedKey(segmentName({ timeline: 1, number: 1000 + i }, 2 ** 20)),
  );
  await mapConcurrently(years, 8, async (key) => {
    for (const prefix of ['shop', 'second']) {
      await server.direct('PUT', `${prefix}/${key}`, Buffer.from('old'));
    }
  });
  await site.json('mirror', mirror.repository, '--recheck');
  expect((await idleCost()).length).toBeLessThanOrEqual(streaming.length);
});

it('follows a point-in-time restore, and refuses to mix two timelines of one number', async () => {
  const site = await Site.create();
  const mirror = through(site, site.sandbox.path('mirror'));
  const [full] = await grow(site, 'full', 'incremental');
  const before = site.sandbox.path('before');
  execFileSync('cp', ['-a', site.repository, before]);
  await site.json('mirror', mirror.repository);

  await site.restoreInPlace('--from-backup', full.id, '--recovery-target=immediate');
  await site.sql('DELETE FROM t WHERE id < 50');
  await grow(site, 'incremental');
  await site.json('mirror', mirror.repository);
  expect(await restoredRows(mirror)).toBe(await rowsOf(site.cluster, 't'));

  await site.destroy();
  const rolledBack = through(site, before);
  await rolledBack.json('restore');
  await recover(site.cluster);
  await grow(rolledBack, 'full');
  await rolledBack.refuses(['mirror', mirror.repository], 'WAL_CONFLICT', 10);
});

it.each([
  ['plain', {}],
  ['encrypted', { init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'open sesame, please' } }],
])('mixes no WAL of a host that was rolled back into a mirror: %s', async (_, options) => {
  const site = await Site.create(options);
  const { cluster, repository, sandbox } = site;
  const mirror = through(site, sandbox.path('mirror'));
  const keyless = through(site, repository, { PGMUSTER_PASSPHRASE: '' });
  const write = async (note: string, segments: number) => {
    for (let id = 1; id <= segments; id++) {
      await site.sql(`UPDATE t SET note = '${note}' WHERE id = ${id}`);
      await site.archiveWal();
    }
    await grow(site, 'archive');
  };
  await grow(site, 'full');
  await cluster.stop();
  const volumes = [cluster.pgdata, cluster.arclogPath, repository];
  for (const path of volumes) execFileSync('cp', ['-a', path, `${path}.snapshot`]);
  await cluster.start();
  await write('old', 4);
  await keyless.json('mirror', mirror.repository);
  const [rows, before] = [await rowsOf(cluster, 't'), snapshot(mirror.repository)];

  await cluster.stop();
  for (const path of volumes) {
    rmSync(path, { recursive: true });
    renameSync(`${path}.snapshot`, path);
  }
  await cluster.start();
  // First while it is behind the mirror, and then when it has passed it.
  for (const segments of [1, 6]) {
    await write('new', segments);
    await keyless.refuses(['mirror', mirror.repository], 'WAL_CONFLICT', 10);
  }
  expect(snapshot(mirror.repository)).toEqual(before);
  expect(await restoredRows(mirror)).toBe(rows);

  const lost = filesUnder(join(mirror.repository, 'wal'))
    .filter((path) => /\/\w{24}$/.test(path))
    .sort()
    .at(-1)!;
  rmSync(site.storedSegment(basename(lost)));
  const args = ['--mirror', mirror.repository];
  const restore = await site.run('restore', '--check', '-D', sandbox.path('nowhere'), ...args);
  expect(restore.stderr).toMatch(/nothing can be taken from .* has another[^]*WAL_GAP/);
  await site.run('validate', '--recheck', ...args);
  expect(existsSync(site.storedSegment(basename(lost)))).toBe(false);
});

it('has an agent on another host keep the mirrors of a fleet, which a drill and a restore can name', async () => {
  const site = await Site.pushing();
  const { sandbox } = site;
  const [near, far, away] = ['near', 'far', 'away'].map((name) => sandbox.path(name));
  const fleet = await startFleet(sandbox, 'PostgreSQL');
  await grow(site, 'full');
  await fleet.startAgent('db-1', agentFile(site, 'shop', { mirrors: { near, away } }));
  const { pgBin } = site.cluster;
  await fleet.startAgent('keeper', {
    restoreRoots: [await sandbox.directory('kept')],
    clusters: {
      shop: {
        backupPath: site.repository,
        pgBin,
        mirrors: { 'far.1': { address: far, keepDataGenerations: 1 } },
      },
    },
  });
  const cluster = () => fleet.get<ClusterDto>('/v1/clusters/shop');
  await waitFor(
    'the mirrors',
    async () => (await cluster()).mirrors.filter(({ caughtUpAt }) => caughtUpAt).length === 3,
  );
  expect(
    (await cluster()).mirrors.map(({ name, agent, lastBackupId }) => [name, agent, lastBackupId]),
  ).toEqual([
    ['away', 'db-1', null],
    ['far.1', 'keeper', null],
    ['near', 'db-1', null],
  ]);

  rmSync(away, { recursive: true });
  const [full] = await grow(site, 'full');
  const run = await fleet.finished(await fleet.post('shop/mirrors'));
  expect(stepStates(run)).toEqual([
    'copy-away: failed',
    'copy-far~1: succeeded',
    'copy-near: succeeded',
  ]);
  expect(await through(site, far).statuses()).toEqual(['DELETED', 'OK']);
  await waitFor('the lag', async () => {
    const { mirrors, health } = await cluster();
    const isSaid = health.reasons.some(
      ({ code, message }) => code === 'MIRROR_BEHIND' && message.includes('"away"'),
    );
    return isSaid && mirrors.filter(({ lastBackupId }) => lastBackupId === full.id).length === 2;
  });
  expect(await fleet.command('status', 'shop').succeeded()).toContain(`last backup ${full.id}`);
  expect(await (await fleet.request('GET', '/metrics')).text()).toMatch(
    /^pgmuster_mirror_wal_lag_seconds{cluster="shop",mirror="near"} \d+$/m,
  );

  await site.sql('DELETE FROM t WHERE id < 100');
  const segment = await site.archiveWal();
  await waitFor(
    'the WAL to follow',
    () => [near, far].every((path) => existsSync(join(path, archivedKey(segment)))),
    60_000,
  );

  const [incremental] = await grow(site, 'incremental');
  await site.json('mirror', away);
  const policy = { cluster: 'shop', spread: '0s', schedules: { mirror: '* * * * * *' } };
  expect((await fleet.request('PUT', '/v1/policies/often', policy)).ok).toBe(true);
  await waitFor('the schedule', async () =>
    (await cluster()).mirrors.every(({ lastBackupId }) => lastBackupId === incremental.id),
  );
  await fleet.request('DELETE', '/v1/policies/often');

  flipByte(site.filesOf(full)[0][0]);
  const restore = (name: string, more = {}) =>
    fleet.run('shop/restores', {
      pgdata: sandbox.path('restores', name),
      backupId: full.id,
      ...more,
    });
  expect((await restore('healed')).state).toBe('succeeded');
  const validation = await fleet.run('shop/validations', {});
  expect([validation.error, await site.statuses()]).toEqual([null, ['OK', 'OK', 'OK']]);

  renameSync(site.repository, sandbox.path('lost'));
  await fleet.command('drill', 'shop', '--mirror', 'far.1').succeeded();
  expect((await restore('named', { mirror: 'near', start: true })).error).toBeNull();
  const unknown = await fleet.request('POST', '/v1/clusters/shop/drills', { mirror: 'neer' });
  expect([unknown.status, (await unknown.json()).hint]).toEqual([
    404,
    expect.stringContaining('near'),
  ]);
});
