import { rmSync } from 'node:fs';

import { describe, expect, inject } from 'vitest';

import { DAY } from '#common/units';

import { S3Server } from '../../sandbox/s3.js';
import { sharedAzurite } from '../support/azure.js';
import { LONG, REQUESTS, atEveryCall, sweep } from '../support/every-call.js';
import { flipByte } from '../support/faults.js';
import { grow, lockingMinio, locksIn, restoredRows, through } from '../support/mirror.js';
import { it } from '../support/share.js';
import { Site, expectError, rowsOf, testSandbox } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

/** Leaves a last change that the repository has only as streamed pieces. */
async function streamChange(site: Site, divisor: number) {
  const stream = await startStream(site);
  await site.sql(`DELETE FROM t WHERE id % ${divisor} = 0`);
  await streamed(site);
  await stream.kill('SIGTERM');
  return rowsOf(site.cluster, 't');
}

/** A chain and a streamed tail, whose host is gone. */
async function orphan() {
  const site = await Site.create();
  await grow(site, 'full', 'incremental');
  const rows = await streamChange(site, 7);
  await site.destroy();
  return { site, rows };
}

/** Whatever a mirror shows can be restored, before any run has gone on with it. */
async function expectSound(mirror: Site) {
  const shown = await mirror.run('show', '--json');
  if (shown.code !== 0) return expectError(shown, 'REPOSITORY_NOT_FOUND', 22);
  if (JSON.parse(shown.stdout).some(({ status }) => status === 'OK')) {
    await mirror.json('restore', '--check', '-D', mirror.sandbox.path('nowhere'));
  }
}

async function expectWhole(mirror: Site, modes: string[], rows: string) {
  await mirror.json('validate', '--recheck');
  expect((await mirror.json('show')).map(({ mode, status }) => `${mode} ${status}`)).toEqual(
    modes.map((mode) => `${mode} OK`),
  );
  expect(await restoredRows(mirror)).toBe(rows);
}

describe('mirror', LONG, () => {
  it.each([
    ['a new one', [], {}],
    ['under a new key', ['--encrypt'], { PGMUSTER_PASSPHRASE: 'open sesame, please' }],
  ])('%s', async (_, flags, secret) => {
    const { site: plain, rows } = await orphan();
    const mirror = through(plain, plain.sandbox.path('mirror'), secret);
    const site = through(plain, plain.repository, {
      PGMUSTER_NEW_PASSPHRASE: secret.PGMUSTER_PASSPHRASE,
    });
    const args = ['mirror', mirror.repository, ...flags];

    const check = async () => {
      await expectSound(mirror);
      await site.json(...args);
      await expectWhole(mirror, ['incremental', 'full'], rows);
    };
    await atEveryCall(site, args, check, { repository: mirror.repository, stride: 24 });
  });

  it('one that follows a stream, and has limits of its own', async () => {
    const site = await Site.create();
    const mirror = through(site, site.sandbox.path('mirror'));
    await grow(site, 'full');
    await streamChange(site, 5);
    await site.json('mirror', mirror.repository);
    await grow(site, 'full');
    const rows = await streamChange(site, 7);
    await site.destroy();
    const args = ['mirror', mirror.repository, '--keep-data-generations=1'];

    const check = async () => {
      await mirror.json('restore', '--check', '-D', site.sandbox.path('nowhere'));
      await site.json(...args);
      await expectWhole(mirror, ['full'], rows);
    };
    await atEveryCall(site, args, check, { repository: mirror.repository, stride: 24 });
  });

  const azure = sharedAzurite();
  it.each(['S3', 'Azure'])('a new one in %s', async (kind) => {
    const { site: local, rows } = await orphan();
    const server = kind === 'S3' ? await S3Server.start(local.sandbox) : await azure();
    const site = through(local, local.repository, server.env);

    await sweep({ under: REQUESTS }, async (doomed, nth) => {
      const mirror = through(site, server.address(`round-${nth}`));
      await doomed(site, 'mirror', mirror.repository).ended;
      await expectSound(mirror);
      await site.json('mirror', mirror.repository);
      await expectWhole(mirror, ['incremental', 'full'], rows);
    });
  });
});

it('validate, which mends from a mirror', LONG, async () => {
  const site = await Site.create();
  const path = site.sandbox.path('mirror');
  const [full, incremental] = await grow(site, 'full', 'incremental');
  const segment = await site.archiveWal();
  await grow(site, 'archive');
  const rows = await rowsOf(site.cluster, 't');
  await site.json('mirror', path);
  await site.destroy();

  flipByte(site.filesOf(full)[0][0]);
  rmSync(site.filesOf(incremental)[1]);
  flipByte(site.storedSegment(segment));
  const args = ['validate', '--recheck', '--mirror', path];
  await atEveryCall(site, args, async () => {
    await site.json(...args);
    await expectWhole(site, ['archive', 'incremental', 'full'], rows);
  });
});

describe.skipIf(!inject('parts').minio)('in a bucket that locks', LONG, () => {
  /** The objects that a restore of the backups needs, and that are locked for less than so many days. */
  async function lockedForLess(minio, prefix: string, days: number) {
    const locks = [...(await locksIn(minio, `${prefix}/`))];
    const latestRecords = new Map(
      locks.filter(([key]) => /^catalog\/\d/.test(key)).map((one) => [one[0].split('.')[0], one]),
    );
    const needed = locks.filter(([key]) => /^(backups\/|wal\/.*\/\w{24}$|repository)/.test(key));
    expect([latestRecords.size > 0, needed.length > 3]).toEqual([true, true]);
    return [...needed, ...latestRecords.values()]
      .filter(([, until = 0]) => until < Date.now() + (days - 0.1) * DAY)
      .map(([key]) => key);
  }

  async function lockingSite() {
    const sandbox = await testSandbox();
    const minio = await lockingMinio(sandbox);
    const site = await Site.create({ sandbox, env: minio.env });
    return { minio, site };
  }

  it('init', async () => {
    const { minio, site: local } = await lockingSite();
    await sweep({ under: REQUESTS, stride: 4 }, async (doomed, nth) => {
      const site = through(local, minio.vault(`round-${nth}`));
      const args = ['init', '--lock-days=3'];
      if ((await doomed(site, ...args).ended).code !== 0) await site.json(...args);

      await grow(site, 'full');
      expect(await lockedForLess(minio, `round-${nth}`, 3)).toEqual([]);
      expect(await restoredRows(site)).toBe(await rowsOf(site.cluster, 't'));
    });
  });

  it.each([
    ['a new mirror', undefined],
    ['a mirror whose locks are made longer', '--lock-days=2'],
  ])('%s', async (_, earlier) => {
    const { minio, site } = await lockingSite();
    await grow(site, 'full');
    const rows = await rowsOf(site.cluster, 't');
    await site.destroy();

    await sweep({ under: REQUESTS }, async (doomed, nth) => {
      const mirror = through(site, minio.vault(`round-${nth}`));
      if (earlier) await site.json('mirror', mirror.repository, earlier);
      const args = ['mirror', mirror.repository, '--lock-days=5'];
      await doomed(site, ...args).ended;

      await site.json(...args);
      expect(await lockedForLess(minio, `round-${nth}`, 5)).toEqual([]);
      expect(await restoredRows(mirror)).toBe(rows);
    });
  });
});
