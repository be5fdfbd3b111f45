import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect } from 'vitest';

import { openRepository } from '#engine/operation';
import { readLooseWal } from '#engine/wal/wal-source';

import { S3Server } from '../../sandbox/s3.js';
import { LONG, REQUESTS, atEveryCall, sweep } from '../support/every-call.js';
import { daysLater } from '../support/faults.js';
import { unpack } from '../support/fixtures.js';
import { through } from '../support/mirror.js';
import { it } from '../support/share.js';
import { Site, createTable, insertRows, recover, rowsOf, testSandbox } from '../support/site.js';

async function history(modes: string[], options = {}) {
  const site = await Site.create(options);
  await site.sql(createTable('t', 2000));
  const backups = [];
  for (const [i, mode] of modes.entries()) {
    await site.sql(insertRows('t', 3000 + i, 3000 + i));
    backups.push(await site.backUp(mode));
  }
  return { site, backups };
}

/** Nothing is corrupt, the command can be run again with no unlocking, and the rows come back. */
async function expectInvariants(
  site: Site,
  again: string[],
  rows: string,
  kept: Array<{ id: string }>,
) {
  await site.json(...again);
  await site.json('validate', '--recheck');

  const shown = await site.json('show');
  const sound = shown.filter(({ status }) => status === 'OK');
  expect(shown.filter(({ status }) => !/^(OK|ERROR)$/.test(status))).toEqual([]);
  expect(sound.map(({ id }) => id)).toEqual(expect.arrayContaining(kept.map(({ id }) => id)));
  expect(readdirSync(join(site.repository, 'backups'))).toEqual(
    sound.flatMap(({ id, mode }) => (mode === 'archive' ? [] : id)).sort(),
  );
  await expectRows(site, rows);
}

async function expectRows(site: Site, rows: string) {
  // With cp a recovery is quicker, and an archive of its own holds only what the repository has.
  const archive = site.sandbox.path('fetched');
  const copy = await site.restoreCopy('--hard-copy', '-A', archive);
  expect(await rowsOf(copy, 't')).toBe(rows);
  await copy.stop('immediate');
  for (const path of [copy.pgdata, archive]) rmSync(path, { recursive: true });
}

it.each(['full', 'incremental', 'archive'])('backup -b %s', LONG, async (mode) => {
  const { site, backups } = await history(['full']);
  await site.sql(insertRows('t', 4000, 4010));
  const rows = await rowsOf(site.cluster, 't');
  await site.archiveWal();
  const args = ['backup', '-b', mode];

  // Each round writes WAL, which must not make the next one longer.
  await atEveryCall(site, args, () => expectInvariants(site, args, rows, backups), {
    prepare: async () => {
      const pristine = new Site(site.sandbox, site.cluster, `${site.repository}.pristine`);
      for (const one of [site, pristine]) await storeArchive(one);
    },
  });
});

async function storeArchive(site: Site) {
  const { wal } = await openRepository({ backupPath: site.repository });
  const stored = new Set(await wal.list('archived'));
  await site.cluster.waitUntil(
    `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
  );
  for (const name of readdirSync(site.cluster.arclogPath).filter((file) => !stored.has(file))) {
    await wal.archive((await readLooseWal(name, join(site.cluster.arclogPath, name)))!, true);
  }
}

it.each([
  ['combine', ['full', 'incremental'], ['combine'], [0, 1]],
  ['delete', ['full', 'incremental', 'full'], ['delete', '2999'], [2]],
  ['expire', ['full', 'full', 'archive'], ['expire', '--keep-data-generations=1'], [1]],
])('%s', LONG, async (_, modes, args, kept) => {
  const { site, backups } = await history(modes);
  const rows = await rowsOf(site.cluster, 't');
  await atEveryCall(site, args, async () => {
    // Before anything is cleared up, too.
    await site.json('restore', '--check', '-D', site.sandbox.path('nowhere'));
    await expectInvariants(
      site,
      args,
      rows,
      kept.map((i) => backups[i]),
    );
  });
});

it('expire --keep-wal-days', LONG, async () => {
  const { site, backups } = await history(['full', 'archive', 'archive', 'incremental']);
  const rows = await rowsOf(site.cluster, 't');
  const later = new Site(site.sandbox, site.cluster, site.repository, daysLater(5));
  const args = ['expire', '--keep-wal-days=2'];
  expect((await later.json(...args, '--dry-run')).expiredWalFiles).toBeGreaterThan(0);

  const kept = [backups[0], backups[3]];
  await atEveryCall(later, args, () => expectInvariants(later, args, rows, kept));
});

it.each(['validate', 'pin', 'purge'])('%s', LONG, async (command) => {
  const { site, backups } = await history(['full', 'full']);
  await site.json('delete', '2999');
  const { id } = await site.json('backup', '-b', 'incremental');
  const rows = await rowsOf(site.cluster, 't');
  const args = command === 'pin' ? ['pin', backups[1].id] : [command];
  await atEveryCall(site, args, () => expectInvariants(site, args, rows, [backups[1], { id }]));
});

it('passphrase', LONG, async () => {
  const env = { PGMUSTER_PASSPHRASE: 'the old passphrase' };
  const { site } = await history(['full'], { init: ['--encrypt'], env });
  const rows = await rowsOf(site.cluster, 't');
  const file = site.sandbox.path('new-passphrase');
  writeFileSync(file, 'the new passphrase');
  const changed = new Site(site.sandbox, site.cluster, site.repository, {
    PGMUSTER_PASSPHRASE_FILE: file,
  });
  const args = ['passphrase', `--new-passphrase-file=${file}`];

  await atEveryCall(site, args, async () => {
    await ((await site.run('show')).code === 0 ? site : changed).start(args).succeeded();
    await site.refuses(['show'], 'WRONG_PASSPHRASE', 12);
    await expectRows(changed, rows);
  });
});

it('archive-push', LONG, async () => {
  const { site } = await history(['full']);
  await site.json('backup', '-b', 'archive');
  await site.sql(insertRows('t', 4000, 4010));
  const [rows, name] = [await rowsOf(site.cluster, 't'), await site.archiveWal()];
  const path = site.sandbox.path(name);
  execFileSync('cp', [join(site.cluster.arclogPath, name), path]);
  await site.destroy();

  await atEveryCall(site, ['archive-push', path], async () => {
    await site.json('validate', '--recheck');
    await site.start(['archive-push', path]).succeeded();
    await expectRows(site, rows);
  });
});

it('restore, which saves the unarchived WAL', LONG, async () => {
  const { site } = await history(['full']);
  await site.sql(insertRows('t', 4000, 4010));
  const rows = await rowsOf(site.cluster, 't');
  await site.cluster.stop('immediate');
  const [{ pgdata }, crashed] = [site.cluster, site.sandbox.path('crashed')];
  execFileSync('cp', ['-a', pgdata, crashed]);

  const rewind = async () => {
    rmSync(pgdata, { recursive: true });
    execFileSync('cp', ['-a', crashed, pgdata]);
  };
  await atEveryCall(
    site,
    ['restore'],
    async () => {
      await site.json('restore');
      await site.cluster.configure({ archive_mode: 'off' });
      expect(await rowsOf(await recover(site.cluster), 't')).toBe(rows);
      await site.cluster.stop('immediate');
    },
    { prepare: rewind },
  );
});

it('init', LONG, async () => {
  const made = await Site.create();
  const site = new Site(made.sandbox, made.cluster, await made.sandbox.directory('new'));
  await atEveryCall(site, ['init'], async () => {
    if (existsSync(join(site.repository, 'pg_rman.ini'))) {
      await site.refuses(['init'], 'REPOSITORY_NOT_EMPTY', 2);
    } else await site.start(['init']).succeeded();
    await site.backUp('full');
  });
});

it('import', LONG, async () => {
  const sandbox = await testSandbox();
  unpack('pg_rman-catalog', sandbox.root);
  for (const time of ['055943', '055946']) {
    rmSync(sandbox.path('catalog', '20261220', time), { recursive: true });
  }
  const site = new Site(
    sandbox,
    { pgdata: '/nowhere', port: 1 } as never,
    await sandbox.directory('new'),
  );
  const args = [
    'import',
    sandbox.path('catalog'),
    `--scratch=${await sandbox.directory('scratch')}`,
  ];

  await atEveryCall(site, args, async () => {
    await site.json(...args);
    const judged = await site.json('validate', '--recheck');
    expect(judged.map(({ mode, status }) => `${mode} ${status}`)).toEqual([
      'full OK',
      'incremental OK',
    ]);
  });
});

it.each([
  ['backup', ['full'], ['backup', '-b', 'incremental']],
  ['expire', ['full', 'full'], ['expire', '--keep-data-generations=1']],
])('%s in a bucket, with its summary', LONG, async (_, modes, args) => {
  const { site: local, backups } = await history(modes);
  const server = await S3Server.start(local.sandbox);
  const source = through(local, local.repository, server.env);
  await local.sql(insertRows('t', 4000, 4010));
  const rows = await rowsOf(local.cluster, 't');
  await local.archiveWal();

  await sweep({ under: REQUESTS }, async (doomed, nth) => {
    const site = through(source, server.address(`round-${nth}`));
    await storeArchive(local);
    await source.json('mirror', site.repository);
    await doomed(site, ...args).ended;

    await site.json(...args);
    await site.json('validate', '--recheck');
    const sound = (await site.json('show')).filter(({ status }) => status !== 'ERROR');
    expect(new Set(sound.map(({ status }) => status))).toEqual(new Set(['OK']));
    expect(sound.at(-1).id).toBe(backups.at(-1).id);
    await expectRows(site, rows);
  });
});
