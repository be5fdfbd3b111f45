import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { DAY } from '#common/units';
import { encodeDocument } from '#repository/document';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { LOCKING_BUCKET as Bucket } from '../../sandbox/real-stores.js';
import { daysLater } from '../support/faults.js';
import {
  grow,
  lockingMinio,
  locksIn,
  ravage,
  restoredRows,
  through,
  versionsIn,
} from '../support/mirror.js';
import { Site, recover, rowsOf, testSandbox } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

async function lockedSite(days: number) {
  const sandbox = await testSandbox();
  const minio = await lockingMinio(sandbox);
  const init = [`--lock-days=${days}`];
  const site = await Site.create({
    sandbox,
    repository: minio.vault('shop'),
    env: minio.env,
    init,
  });
  return { minio, site };
}

describe.skipIf(!inject('parts').minio)('a bucket that locks', () => {
  it.each([
    ['plain', {}],
    ['encrypted', { PGMUSTER_PASSPHRASE: 'open sesame, please' }],
  ])(
    'gives the rows back after the host has destroyed all that it could: %s',
    async (kind, secret) => {
      const sandbox = await testSandbox();
      const minio = await lockingMinio(sandbox);
      const init = kind === 'encrypted' ? ['--encrypt'] : [];
      const site = await Site.create({ sandbox, init, env: { ...minio.env, ...secret } });
      const keyless = through(site, site.repository, { PGMUSTER_PASSPHRASE: '' });
      const vault = through(site, minio.vault('shop'));
      for (const mode of ['full', 'incremental', 'incremental']) {
        await grow(site, mode);
        await keyless.json('mirror', vault.repository, '--lock-days=7');
      }
      const stream = await startStream(site);
      await site.sql('DELETE FROM t WHERE id % 7 = 0');
      await streamed(site);
      await keyless.json('mirror', vault.repository);
      await stream.kill();
      const [rows, moment] = [await rowsOf(site.cluster, 't'), new Date().toISOString()];

      // Forged backups push the real ones out of the count.
      await site.sql(`UPDATE t SET note = 'pay up'`);
      await grow(site, 'full');
      await site.json('mirror', vault.repository, '--keep-data-generations=1');
      await site.destroy();
      rmSync(site.repository, { recursive: true });
      expect(await ravage(minio)).toBeGreaterThan(20);

      expect(await vault.refuses(['restore'], 'REPOSITORY_NOT_FOUND', 22)).toMatch(
        /has versions[^]*--as-of/,
      );
      const before = await versionsIn(minio);
      const asOf = `--as-of=${moment}`;
      expect((await vault.json('show', asOf)).map(({ mode }) => mode)).toEqual([
        'incremental',
        'incremental',
        'full',
      ]);
      expect(await vault.json('validate', '--recheck', asOf)).toHaveLength(3);
      expect((await vault.json('status', asOf)).status).toBe('ok');
      expect(await vault.json('events', '--min-rows=100', asOf)).toMatchObject([
        { kind: 'delete' },
      ]);
      await vault.json('combine', '-o', sandbox.path('plain'), asOf);
      await vault.refuses(['combine', asOf], 'PERMISSION_DENIED', 10);

      // A restore writes archive-get into the settings only if the server's user can run its program.
      await new Child(inject('executable'), ['restore', asOf], {
        env: { ...cleanEnvironment(), ...vault.env },
      }).succeeded();
      await site.cluster.configure({ archive_mode: 'off' });
      if (kind === 'plain') {
        const settings = readFileSync(join(site.cluster.pgdata, 'pg_rman_recovery.conf'), 'utf8');
        expect(settings).toMatch(new RegExp(`archive-get .*asOf=${moment}`));
      }
      expect(await rowsOf(await recover(site.cluster), 't')).toBe(rows);
      const segment = [
        ...(await locksIn(minio, 'shop/wal/')).keys(),
        ...before.Versions.map(({ Key }) => Key!),
      ]
        .flatMap((key) => /\/([\dA-F]{24})$/.exec(key)?.[1] ?? [])
        .sort()[0];
      await vault.start(['archive-get', asOf, segment, sandbox.path('fetched')]).succeeded();
      expect(readFileSync(sandbox.path('fetched'))).toHaveLength(2 ** 20);

      const clean = through(site, sandbox.path('clean'));
      await vault.json('mirror', clean.repository, asOf);
      expect(await versionsIn(minio)).toEqual(before);
      expect(await clean.statuses()).toEqual(['OK', 'OK', 'OK']);
      expect(await restoredRows(clean)).toBe(rows);
      await clean.refuses(['mirror', vault.repository], 'REPOSITORY_NOT_FOUND', 22);
    },
  );

  it('replays nothing that the attacked host has written since', async () => {
    const { site } = await lockedSite(1);
    const early = `--as-of=${new Date(Date.now() - DAY).toISOString()}`;
    expect(await site.refuses(['show', early], 'REPOSITORY_NOT_FOUND', 22)).toMatch(
      /there was no repository[^]*Give --as-of a time/,
    );
    await grow(site, 'full');
    const [rows, asOf] = [await rowsOf(site.cluster, 't'), `--as-of=${new Date().toISOString()}`];

    // One harm is in the archive directory, and the other only in pg_wal.
    await site.sql(`UPDATE t SET note = 'pay up' WHERE id <= 2000`);
    await site.archiveWal();
    await site.sql('DELETE FROM t WHERE id > 2000');
    expect(await site.json('events', asOf)).toEqual([]);
    await site.cluster.stop('immediate');

    const { stderr, code } = await site.run('restore', asOf);
    expect([code, stderr]).toEqual([0, expect.stringMatching(/later WAL is moved to pg_wal/)]);
    await site.cluster.configure({ archive_mode: 'off' });
    expect(await rowsOf(await recover(site.cluster), 't')).toBe(rows);
  });

  it('extends the locks of a chain, locks nothing derived, and says when space is free', async () => {
    const { minio, site } = await lockedSite(2);
    await grow(site, 'full', 'incremental');
    const days = async () =>
      new Map(
        [...(await locksIn(minio, 'shop/'))].map(([key, until]) => [
          key,
          until && Math.floor((until - Date.now()) / DAY),
        ]),
      );
    const first = await days();
    expect([...first].filter(([, left]) => !left).map(([key]) => key)).toEqual(['locked.json']);

    // The server refuses a request that is signed on another day, so the setting moves and not the clock.
    const feeder = through(site, site.sandbox.path('feeder'));
    await site.json('mirror', feeder.repository);
    await feeder.json('mirror', site.repository, '--lock-days=5');
    await minio.client.deleteObject({ Bucket, Key: 'shop/locked.json' });
    await grow(site, 'archive', 'incremental');
    await site.json('validate', '--recheck');
    await site.json('events');
    const second = await days();
    const records = (await site.json('show')).map(({ id }) =>
      [...second.keys()].findLast((key) => key.startsWith(`catalog/${id}`)),
    );
    const needed = [...second.keys()].filter((key) => /^(backups\/|repository)/.test(key));
    for (const key of [...needed, ...records]) {
      expect(second.get(key), key).toBeGreaterThanOrEqual(4);
    }
    for (const [key, left] of second) {
      if (/^(events|wal-|locked|mirrored|leases|catalog\/summary)/.test(key)) {
        expect(left, key).toBeUndefined();
      }
    }

    const bucket = async () => (await site.json('check')).find(({ name }) => name === 'bucket');
    expect(await bucket()).toMatchObject({
      status: 'warning',
      message: expect.stringMatching(/never frees/),
    });
    await grow(site, 'full');
    const freeAt = async (...args) =>
      (await site.json('expire', '--keep-data-generations=1', ...args)).decisions.at(-1).freeAt;
    expect(await freeAt('--dry-run')).toBeNull();

    const rule = {
      ID: 'old',
      Status: 'Enabled',
      Filter: { Prefix: 'shop/' },
      NoncurrentVersionExpiration: { NoncurrentDays: 1 },
    } as const;
    const setRules = (...Rules) =>
      minio.client.putBucketLifecycleConfiguration({ Bucket, LifecycleConfiguration: { Rules } });
    await setRules(rule, {
      ID: 'reaper',
      Status: 'Enabled',
      Filter: { Prefix: 'shop/wal/' },
      Expiration: { Days: 30 },
    });
    expect((await bucket()).message).toMatch(/"reaper" removes objects after 30 day/);
    await setRules(rule, {
      ID: 'theirs',
      Status: 'Enabled',
      Filter: { Prefix: 'logs/' },
      Expiration: { Days: 30 },
    });
    expect((await bucket()).status).toBe('ok');
    expect((Date.parse(await freeAt()) - Date.now()) / DAY).toBeGreaterThan(4.9);
    await site.json('purge');
    expect(await restoredRows(site)).toBe(await rowsOf(site.cluster, 't'));

    await site.refuses(
      ['init', '-B', minio.address('open'), '--lock-days=2'],
      'UNSUPPORTED_STORAGE',
      10,
    );
    await site.refuses(
      ['mirror', minio.address('open'), '--lock-days=2'],
      'UNSUPPORTED_STORAGE',
      10,
    );
    await site.json('mirror', minio.address('open'));
    await site.refuses(
      ['show', '-B', minio.address('open'), '--as-of=1s'],
      'UNSUPPORTED_STORAGE',
      10,
    );
  });

  it("locks a parent's packs and WAL for as long as its child, and not those of another chain", async () => {
    const sandbox = await testSandbox();
    const minio = await lockingMinio(sandbox);
    const site = await Site.create({ sandbox, env: minio.env });
    const earlier = through(site, site.repository, daysLater(-3));
    const [other, full] = await grow(earlier, 'full', 'full');
    await site.json('mirror', minio.vault('shop'), '--lock-days=1');
    await site.json('mirror', minio.vault('shop'), '--lock-days=10');
    await grow(site, 'incremental');
    await site.json('mirror', minio.vault('shop'));

    const locks = [...(await locksIn(minio, 'shop/'))];
    const daysOf = (part: string) => [
      ...new Set(
        locks
          .filter(([key]) => key.includes(part))
          .map(([, until]) => Math.round((until! - latest) / DAY)),
      ),
    ];
    const latest = Math.max(...locks.map(([, until]) => until ?? 0));
    const segmentOf = async ({ startLsn }) =>
      `/${await site.cluster.value(`SELECT pg_walfile_name('${startLsn}')`)}`;
    expect(latest).toBeGreaterThan(Date.now() + 9.9 * DAY);
    expect(daysOf(full.id)).toEqual([0]);
    expect(daysOf(await segmentOf(full))).toContain(0);
    expect(daysOf(other.id)).not.toContain(0);
    expect(daysOf(await segmentOf(other))).not.toContain(0);
  });

  it('says that all is locked only of what the manifests name and it has seen, and believes no forged note', async () => {
    const sandbox = await testSandbox();
    const minio = await lockingMinio(sandbox);
    const site = await Site.create({ sandbox, env: minio.env });
    const vault = through(site, minio.vault('shop'));
    const lock = async (days: number) =>
      (await site.run('mirror', vault.repository, `--lock-days=${days}`)).stderr;
    const [full] = await grow(site, 'full');
    expect(await lock(1)).toContain('all that the backups need is locked');
    const [rows, asOf] = [await rowsOf(site.cluster, 't'), `--as-of=${new Date().toISOString()}`];

    const { Versions } = await versionsIn(minio, 'shop/');
    const first = await site.cluster.value(`SELECT pg_walfile_name('${full.startLsn}')`);
    const find = (end: string) => Versions.find(({ Key }) => Key!.endsWith(end))!;
    const [pack, segment, manifest] = ['.pack', first, '/manifest'].map(find);
    const daysOf = async ({ Key, VersionId }: typeof pack) => {
      const { Retention } = await minio.client.getObjectRetention({ Bucket, Key, VersionId });
      return Math.floor((Retention!.RetainUntilDate!.getTime() - Date.now()) / DAY);
    };

    await minio.client.deleteObject({ Bucket, Key: pack.Key });
    await minio.client.putObject({ Bucket, Key: segment.Key, Body: 'pay up' });
    const said = await lock(10);
    expect(said).toMatch(/WARNING: 1 object\(s\) that a backup needs are gone.*\.pack/);
    expect(said).not.toContain('all that');
    for (const one of [pack, segment]) expect(await daysOf(one)).toBeGreaterThanOrEqual(9);
    const { stdout } = await vault.run('check', '--json');
    expect(JSON.parse(stdout).find(({ name }) => name === 'bucket')).toMatchObject({
      status: 'failed',
      message: expect.stringMatching(/\.pack" is gone or hidden/),
    });

    await minio.client.deleteObject({ Bucket, Key: manifest.Key });
    expect(await lock(20)).not.toContain('all that');
    for (const one of [pack, manifest]) expect(await daysOf(one)).toBeGreaterThanOrEqual(19);
    expect(await restoredRows(vault, asOf)).toBe(rows);

    const far = Date.now() + 9999 * DAY;
    const Body = encodeDocument({ common: far, [full.id]: far });
    await minio.client.putObject({ Bucket, Key: 'shop/locked.json', Body });
    await minio.client.putObject({
      Bucket,
      Key: 'shop/lock.json',
      Body: encodeDocument({ days: 30 }),
    });
    await grow(site, 'full');
    await lock(30);
    expect(await daysOf(pack)).toBeGreaterThanOrEqual(29);
  });

  it('streams into one, though it goes on listing emptied folders', async () => {
    const { site } = await lockedSite(1);
    await grow(site, 'full');
    const stream = await startStream(site, '--synchronous');
    for (const id of [1, 2, 3]) {
      await site.archiveWal();
      await site.sql(`DELETE FROM t WHERE id = ${id}`);
      await streamed(site);
    }
    const [rows, moment] = [await rowsOf(site.cluster, 't'), new Date().toISOString()];
    await grow(site, 'full');
    await stream.kill();
    await site.json('expire', '--keep-data-generations=1');
    expect(await restoredRows(site)).toBe(await rowsOf(site.cluster, 't'));
    expect(await restoredRows(site, `--as-of=${moment}`)).toBe(rows);
  });
});
