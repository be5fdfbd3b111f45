// Hosts upgrade one by one, so the release itself runs here, beside today's code.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import { Child } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { builtRelease } from '../../sandbox/release.js';
import { S3Server } from '../../sandbox/s3.js';
import { filesUnder } from '../support/faults.js';
import { agentFile } from '../support/fleet.js';
import { HookedPgCtl } from '../support/hooked-pg-ctl.js';
import { grow, restoredRows, through } from '../support/mirror.js';
import { launcherOf, runBy } from '../support/release.js';
import { Site, rowsOf } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

const LONG = { timeout: 600_000 };

it('has a released agent go on working when its API is upgraded', LONG, async () => {
  const made = await Site.create();
  const { sandbox, cluster } = made;
  const release = await builtRelease(sandbox);
  const site = runBy(release, made, sandbox.path('main', 'released'));
  await site.json('init');
  await grow(site, 'full');

  let isUpgraded = false;
  const fleet = await Fleet.start(sandbox, {}, (args, env) =>
    isUpgraded ? Child.pgmuster(args, env) : launcherOf(release)(args, env),
  );
  const pgCtl = await HookedPgCtl.create(sandbox, cluster.pgBin);
  const agent = await fleet.startAgent('db-1', agentFile(site, 'shop', { pgBin: pgCtl.pgBin }));

  // The old API has signed and queued this one, and the new one sees it through.
  agent.process.kill('SIGSTOP');
  const waiting = await fleet.post('shop/backups', { mode: 'incremental' });
  await fleet.server!.kill('SIGTERM');
  isUpgraded = true;
  await fleet.startServer();
  expect((await fleet.request('GET', '/v1/copies')).status, "a route of today's").toBe(200);
  agent.process.kill('SIGCONT');
  expect(await fleet.finished(waiting)).toMatchObject({ error: null, state: 'succeeded' });

  await site.sql('DELETE FROM t WHERE id % 3 = 0');
  await fleet.run('shop/backups', { mode: 'full' });
  await site.sql('DELETE FROM t WHERE id % 5 = 0');
  await fleet.run('shop/backups', { mode: 'incremental' });
  await fleet.run('shop/validations');
  await fleet.run('shop/retentions', { keepDataGenerations: 1 });
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK', 'OK']);
  const { items } = await fleet.get<{ items }>('/v1/clusters/shop/backups');
  expect(items.slice(0, 2)).toMatchObject(await site.json('show'));
  expect((await fleet.get<ClusterDto>('/v1/clusters/shop')).health.reasons).toMatchObject([
    { code: 'STATE_UNKNOWN', message: expect.stringContaining('too old') },
    { code: 'NO_SCHEDULE' },
  ]);
  expect(await fleet.get('/v1/clusters/shop/retention')).toMatchObject({
    decisions: [{ keep: true }, { keep: true }],
  });
  for (const dryRun of [[], ['--dry-run']]) {
    const { stderr } = await fleet.command('delete', 'shop', items[0].id, ...dryRun).ended;
    expect(stderr).toContain('Upgrade the agent');
  }
  await fleet.run('shop/combines');
  await fleet.run('shop/drills');

  const [rows, time] = [await rowsOf(cluster, 't'), await cluster.now()];
  await site.sql('DROP TABLE t');
  await site.archiveWal();

  // What it cannot do is refused, and never carried out as something else.
  for (const [path, body] of [
    ['restores', { confirm: 'shop', undo: true }],
    ['reverts', { database: 'postgres', xids: ['800'], confirm: 'shop' }],
    ['rescues', { database: 'postgres', schemas: ['public'], into: 'rescued', target: { time } }],
    ['rescues', { database: 'postgres', tables: ['t'], into: 'rescued', target: { time } }],
  ] as const) {
    const reply = await fleet.request('POST', `/v1/clusters/shop/${path}`, body);
    const answer = await reply.json();
    const error = reply.ok ? (await fleet.finished(answer)).error : answer;
    expect(`${error.message} ${error.hint}`, path).toMatch(/upgrade/i);
  }

  // It does not say what a cancelled restore has left, and the API makes up no answer.
  pgCtl.breakRecovery();
  const reached = pgCtl.hold('stopped');
  const cancelled = await fleet.post('shop/restores', {
    confirm: 'shop',
    start: true,
    target: { time },
  });
  await reached();
  await fleet.send('POST', `/v1/workflows/${cancelled.id}/cancel`);
  pgCtl.clear('stopped');
  expect((await fleet.finished(cancelled)).result['left']).toMatchObject({
    cluster: 'unknown',
    message: expect.stringContaining('its server may be stopped'),
  });
  pgCtl.clear();

  await fleet.run('shop/restores', { confirm: 'shop', start: true, target: { time } });
  expect(await rowsOf(cluster, 't')).toBe(rows);
});

it.each([
  ['a directory', {}],
  ['an encrypted bucket', { PGMUSTER_PASSPHRASE: 'open sesame, please' }],
])("lets the released commands and today's take turns in %s", LONG, async (place, secret) => {
  const isBucket = place !== 'a directory';
  const first = await Site.create({
    init: ['--format=1', ...(isBucket ? ['--encrypt'] : [])],
    env: secret,
  });
  const { sandbox, cluster } = first;
  const server = isBucket ? await S3Server.start(sandbox) : undefined;
  const today = through(
    first,
    server?.address('shop') ?? sandbox.path('main', 'shared'),
    server?.env,
  );
  const released = runBy(await builtRelease(sandbox), today);

  // The repository begins as a mirror, and gets an index, a journal and a streamed tail.
  const [full] = await grow(first, 'full', 'incremental');
  await through(today, first.repository).json('mirror', today.repository);
  await today.sql('DELETE FROM t WHERE id > 2000', 'TRUNCATE t');
  await today.archiveWal();
  await today.backUp('archive');
  const [truncation] = await today.json('events');
  await today.restoreInPlace('--before', String(truncation.xid));
  await today.backUp('archive');
  await today.json('validate');
  for (const command of ['pin', 'unpin']) await today.json(command, full.id);
  const stream = await startStream(today);
  await today.sql('DELETE FROM t WHERE id % 7 = 0');
  await streamed(today);
  await stream.kill('SIGTERM');

  const objects = ((await server?.keys()) ?? filesUnder(today.repository)).join('\n');
  const kinds = [
    'stream/',
    'saved-wal/',
    'events/',
    'catalog/journal.',
    'mirrored-wal',
    'mirrored-backups',
    'wal-read',
  ];
  for (const kind of [...kinds, ...(isBucket ? ['catalog/summary'] : [])]) {
    expect(objects).toContain(`/${kind}`);
  }

  const listed = await released.json('show');
  expect(listed).toHaveLength(4);
  expect(await today.json('show')).toMatchObject(listed);
  expect(await released.json('validate', '--recheck')).toHaveLength(4);
  const segment = await cluster.value(`SELECT last_archived_wal FROM pg_stat_archiver`);
  await released.start(['archive-get', segment, sandbox.path('fetched')]).succeeded();
  expect(
    readFileSync(sandbox.path('fetched')).equals(readFileSync(join(cluster.arclogPath, segment))),
  ).toBe(true);

  // It cannot read the streamed commits, and says so rather than end before them.
  const nowhere = ['-D', (await today.beside()).pgdata, '--recovery-target-timeline=latest'];
  expect(await released.refuses(['restore', ...nowhere], 'CORRUPT_DATA', 22)).toContain(
    'too old to read it',
  );

  // The replaced cluster still lies in the data directory.
  expect(filesUnder(join(cluster.pgdata, 'pgsql_tmp.pgmuster')).length).toBeGreaterThan(100);
  await released.json('backup', '-b', 'incremental', '--full-backup-on-error');
  await released.json('validate');
  const [incremental] = await grow(released, 'incremental');
  expect(await restoredRows(released)).toBe(await rowsOf(cluster, 't'));
  await released.json('delete', '2999');
  await released.json('expire', '--keep-data-generations=1');
  await released.json('purge');
  expect((await released.json('show', '-a')).map(({ mode }) => mode)).toEqual([
    'incremental',
    'full',
  ]);

  expect(await today.json('show', '-a')).toMatchObject(await released.json('show', '-a'));
  await today.json('validate', '--recheck');
  await today.sql('DELETE FROM t WHERE id > 500');
  expect(await grow(today, 'incremental')).toMatchObject([{ parentId: incremental.id }]);
  expect(await today.json('events')).toMatchObject([{ kind: 'delete', timeline: 2 }]);
  const rows = await rowsOf(cluster, 't');
  const mirror = through(today, sandbox.path('mirror'));
  await today.json('mirror', mirror.repository);
  await today.destroy();
  for (const site of [today, mirror]) expect(await restoredRows(site)).toBe(rows);
});
