import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { DAY } from '#common/units';

import { Cluster } from '../../sandbox/cluster.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { daysLater } from '../support/faults.js';
import { lockingMinio, locksIn } from '../support/mirror.js';
import { pgUpgrade, upgradeBins } from '../support/pg-upgrade.js';
import { bucketSite } from '../support/s3.js';
import { Site, createTable, insertRows, recover, testSandbox } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

const { debianBin } = inject('parts');
const ENCRYPTED = { init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'open sesame, please' } };

/** Restores a copy, starts it with `pgBin`, and counts its rows. */
async function rowsAt(site: Site, pgBin: string, ...args: string[]) {
  const { pgdata, port, logFile } = await site.restoreFiles(...args);
  const copy = await recover(new Cluster(pgBin, pgdata, port, logFile, ''));
  const rows = Number(await copy.value('SELECT count(*) FROM t'));
  await copy.stop('immediate');
  return rows;
}

/** Adds ten rows, and gives the moment just after them. */
async function addRows(site: Site) {
  await site.sql(`INSERT INTO t SELECT max(id) + generate_series(1, 10) FROM t`);
  const moment = `--recovery-target-time=${await site.cluster.now()}`;
  await site.sql('SELECT txid_current()');
  return moment;
}

const generationsOf = async (site: Site, ...args: string[]) =>
  (await site.json('show', ...args)).map(({ generation }) => generation);

// The tests are chapters of one story.
describe.skipIf(!debianBin)('a cluster that goes through pg_upgrade', () => {
  let sandbox: Sandbox;
  let old: Site;
  let site: Site;
  let bins: ReturnType<typeof upgradeBins>;
  let mirror: string;
  let first: { id: string };
  let before: string;
  let dropped: string;
  let unarchived: string;
  let after: string;
  let stream: Awaited<ReturnType<typeof startStream>>;

  beforeAll(async () => {
    bins = upgradeBins();
    sandbox = await Sandbox.create(inject('root'));
    const passphrase = sandbox.path('passphrase');
    writeFileSync(passphrase, 'open sesame, please', { mode: 0o644 });
    const repository = sandbox.path('main', 'repository');
    const gate = sandbox.path('closed');
    old = await Site.create({
      sandbox,
      pgBin: bins.oldBin,
      init: ['--encrypt'],
      env: { PGMUSTER_PASSPHRASE: 'open sesame, please' },
      settings: {
        archive_command: `test ! -e ${gate} && PGMUSTER_PASSPHRASE="$(cat ${passphrase})" ${inject('executable')} archive-push -B ${repository} %p`,
      },
    });
    mirror = sandbox.path('mirror');
    await old.sql(createTable('t', 100), createTable('gone', 2000));
    first = await old.backUp('full');
    before = await addRows(old);
    dropped = await old.cluster.value([
      'CREATE FUNCTION harm() RETURNS bigint LANGUAGE sql AS $$DROP TABLE gone; SELECT txid_current()$$',
      'SELECT harm()',
    ]);
    await old.archiveWal();
    await old.json('mirror', mirror);
    await old.backUp('incremental');

    // The archiver fails from here on, so the last rows are only in the old directory.
    writeFileSync(gate, '');
    unarchived = await addRows(old);
    site = old.on(await pgUpgrade(old, '--link'));
    rmSync(gate);
    await site.cluster.start();
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('is not taken for an upgrade unasked, and each command says what to run', async () => {
    const advice = 'pgmuster init --after-pg-upgrade';
    await site.sql('SELECT txid_current()', 'SELECT pg_switch_wal()');
    await site.cluster.waitUntil('(SELECT failed_count > 0 FROM pg_stat_archiver)');
    const [segment] = readdirSync(join(site.cluster.pgdata, 'pg_wal')).sort();
    const push = ['archive-push', join(site.cluster.pgdata, 'pg_wal', segment)];
    for (const args of [push, ['backup', '-b', 'full'], ['check'], ['status'], ['stream']]) {
      const { code, stdout, stderr } = await site.run(...args);
      expect(stdout + stderr, args[0]).toContain(advice);
      expect(code, args[0]).not.toBe(0);
    }
    expect(await site.refuses(['init'], 'REPOSITORY_NOT_EMPTY', 2)).toContain(advice);

    const { pgdata } = await site.beside();
    const conninfo = `host=127.0.0.1 port=${site.cluster.port} user=postgres`;
    const standby = ['restore', '-D', pgdata, '--standby', '--primary-conninfo', conninfo];
    expect(await site.refuses(standby, 'WRONG_CLUSTER', 10)).toContain('could never follow');

    expect(await site.json('init', '--after-pg-upgrade', '--check')).toMatchObject({
      change: 'begun',
    });
    expect(existsSync(join(site.repository, 'generations'))).toBe(false);
  });

  it("begins a generation, and stores the old one's last WAL", async () => {
    const begun = await site.json('init', '--after-pg-upgrade');
    expect(begun).toMatchObject({ change: 'begun', generation: 2, majorVersion: bins.newMajor });
    expect(begun.savedWal).not.toEqual([]);
    expect(await site.json('init', '--after-pg-upgrade')).toMatchObject({
      change: 'none',
      savedWal: [],
    });

    stream = await startStream(site);
    expect((await site.run('status')).stdout).toContain('critical NO_BACKUP');
    expect(await site.refuses(['drill'], 'NO_USABLE_BACKUP', 21)).toContain('since pg_upgrade');
    // With nothing to replace them, the old backups stay whatever the limit.
    await site.json('expire', '--keep-data-generations=1');
    expect(await site.statuses()).toEqual(['OK', 'OK']);

    await site.json('backup', '-b', 'full');
    await site.json('expire', '--keep-data-generations=1');
    expect(await site.statuses()).toEqual(['OK', 'OK', 'DONE']);
    await site.json('validate');
    after = await addRows(site);
    await addRows(site);
    await streamed(site);
    await stream.kill('SIGINT');
    await site.json('stream', '--drop-slot');
    await site.archiveWal();
    expect((await site.json('status')).status).toBe('ok');
  });

  it('finds the generation of a time, of a backup and of the latest point', async () => {
    expect(await rowsAt(site, bins.oldBin, before)).toBe(110);
    expect(await rowsAt(site, bins.oldBin, unarchived)).toBe(120);
    expect(await rowsAt(site, bins.oldBin, '--from-backup', first.id)).toBe(120);
    expect(await rowsAt(site, bins.newBin, after)).toBe(130);
    expect(await rowsAt(site, bins.newBin)).toBe(140);

    expect(await generationsOf(site)).toEqual([2, 1, 1]);
    expect(await site.json('show', 'windows')).toMatchObject([
      { generation: 1, majorVersion: bins.oldMajor, living: false },
      { generation: 2, majorVersion: bins.newMajor, living: true },
    ]);
    expect((await site.json('usage')).backups).toHaveLength(3);
    expect(await site.json('validate', '--recheck')).toHaveLength(3);
    await site.refuses(['show', '--generation=3'], 'INVALID_ARGUMENT', 12);
    const inPlace = await site.refuses(['restore', '--stop', before], 'WRONG_CLUSTER', 10);
    expect(inPlace).toContain('never crosses pg_upgrade in place');
  });

  it("drills, finds and rescues across the upgrade, with each version's programs", async () => {
    const check = (major: number) =>
      `--check-sql=SELECT current_setting('server_version_num')::int / 10000 = ${major}`;
    const scratch = ['--scratch', await sandbox.directory('scratch')];
    await site.json('drill', ...scratch, '--pg-bin', bins.newBin, before, check(bins.oldMajor));
    await site.json('drill', ...scratch, check(bins.newMajor));

    expect((await site.run('events', '--since=1h')).stderr).toContain('--generation 1 lists');
    const until = `--until=${unarchived.split('=')[1]}`;
    expect(await site.json('events', until)).toMatchObject([{ xid: Number(dropped) }]);

    const rescue = ['rescue', '-d', 'postgres', '--table=gone', ...scratch];
    await site.json(...rescue, '--into=by_time', before);
    await site.json(...rescue, '--into=by_xid', '--generation=1', '--before', dropped);
    const counts = 'SELECT count(*) FROM by_time.gone JOIN by_xid.gone USING (id, note)';
    expect(await site.cluster.value(counts)).toBe('2000');
  });

  it('goes on in the same mirror, which gets what it lacked of the old generation', async () => {
    await site
      .start(['passphrase', '--new-passphrase-file', sandbox.path('passphrase')])
      .succeeded();
    expect((await site.json('mirror', mirror, '--check')).backups).toHaveLength(2);
    const sealed = site.start(['mirror', mirror, '--json'], { PGMUSTER_PASSPHRASE: undefined });
    expect(JSON.parse(await sealed.succeeded()).backups).toHaveLength(2);
    expect((await site.json('mirror', mirror)).bytes).toBe(0);
    expect(await rowsAt(site, bins.oldBin, '-B', mirror, unarchived)).toBe(120);
    expect(await rowsAt(site, bins.newBin, '-B', mirror)).toBe(140);

    const [id] = readdirSync(join(site.repository, 'generations/2/backups'));
    writeFileSync(join(site.repository, 'generations/2/backups', id, 'manifest'), 'rot');
    const mended = await site.run('validate', '--recheck', '--mirror', mirror);
    expect(mended, mended.stderr).toMatchObject({ code: 0 });
    expect(mended.stderr).toContain(`mended from "${mirror}"`);
  });

  it('ends the old generation by the limits, unless it is pinned', async () => {
    const walOf = (root: string) =>
      readdirSync(join(root, 'wal'), { recursive: true }).filter((name) => name.length > 24);
    await site.json('expire', '--keep-data-generations=2');
    await site.json('expire', '--keep-data-days=1');
    expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);

    await site.json('pin', first.id);
    await site.json('expire', '--keep-data-generations=1');
    expect(await site.statuses()).toEqual(['OK', 'DELETED', 'OK']);
    expect(await rowsAt(site, bins.oldBin, before)).toBe(110);

    await site.json('unpin', first.id);
    const planned = await site.json('expire', '--keep-data-generations=1', '--check');
    expect(walOf(site.repository)).not.toEqual([]);
    const { expiredWalFiles } = await site.json('expire', '--keep-data-generations=1');
    expect(expiredWalFiles).toBe(planned.expiredWalFiles);
    expect(await generationsOf(site)).toEqual([2]);
    expect(existsSync(join(site.repository, 'wal')) ? walOf(site.repository) : []).toEqual([]);
    expect(await site.json('purge')).toHaveLength(2);

    await site.json('mirror', mirror, '--keep-data-generations=1');
    expect(await generationsOf(site, '-B', mirror)).toEqual([2]);
    expect(await rowsAt(site, bins.newBin)).toBe(140);
  });
});

describe.skipIf(!debianBin)('an upgrade that is taken back', () => {
  it('archives, streams and is backed up in its own generation, and can be made again', async () => {
    const { oldBin, newBin } = upgradeBins();
    const { site: old } = await bucketSite({ ...ENCRYPTED, pgBin: oldBin });
    await old.sql(createTable('t', 100));
    await old.backUp('full');
    const stream = await startStream(old);

    const upgraded = old.on(await pgUpgrade(old));
    await old.cluster.start();
    await upgraded.refuses(['init', '--after-pg-upgrade'], 'SERVER_RUNNING', 25);
    await old.cluster.stop();
    await upgraded.json('init', '--after-pg-upgrade');
    await upgraded.cluster.start();
    await stream.printed(/is now that of generation 2/);
    await upgraded.backUp('full');
    expect((await old.run('status')).stderr).toContain('is of generation 1');
    await upgraded.sql(insertRows('t', 1001, 1005));
    const inUpgraded = await addRows(upgraded);
    await upgraded.backUp('archive');
    await upgraded.cluster.stop();

    // Its segments have the names of the other's, in the same archive directory too.
    await old.cluster.start();
    await stream.printed(/is now that of generation 1/);
    const takenBack = await addRows(old);
    await addRows(old);
    await streamed(old);
    const bare = ['restore', '-D', (await old.beside()).pgdata];
    expect(await old.refuses(bare, 'GENERATION_UNCLEAR', 21)).toContain('--generation 1');
    expect(await rowsAt(old, oldBin, '--generation=1')).toBe(120);
    await upgraded.json('expire', '--keep-data-generations=1');
    expect(await generationsOf(old)).toEqual([2, 2, 1]);

    await old.backUp('incremental');
    expect((await old.json('status')).status).toBe('ok');
    expect(await rowsAt(old, oldBin)).toBe(120);
    expect(await rowsAt(old, oldBin, takenBack)).toBe(110);
    expect(await rowsAt(old, newBin, inUpgraded)).toBe(115);

    await old.backUp('full', '--keep-data-generations=1');
    await old.json('expire', '--keep-data-generations=1');
    expect(await generationsOf(old)).toEqual([1]);

    const again = old.on(await pgUpgrade(old));
    expect(await again.json('init', '--after-pg-upgrade')).toMatchObject({ generation: 3 });
    await again.cluster.start();
    await waitFor('the stream', () => stream.stderr.includes('now that of generation 3'));
    await again.backUp('full');
    expect(await rowsAt(again, newBin)).toBe(120);
  });
});

it('refuses a repository of format 1, and a directory that is not the old one', async () => {
  const sandbox = await testSandbox();
  const site = await Site.create({ sandbox, init: ['--format=1'] });
  const other = site.on(await Cluster.create(sandbox, inject('pgBin'), 'other'));
  const begin = ['init', '--after-pg-upgrade'];
  expect(await other.refuses(begin, 'FORMAT_TOO_OLD', 22)).toContain('pgmuster upgrade');
  await site.json('upgrade');
  await other.refuses([...begin, '--old-pgdata', other.cluster.pgdata], 'WRONG_CLUSTER', 10);
  await other.refuses([...begin, '--encrypt'], 'INVALID_ARGUMENT', 12);
  expect(existsSync(join(site.repository, 'generations'))).toBe(false);
});

it.skipIf(!inject('parts').minio)(
  "locks a later generation's objects, and the description with them",
  async () => {
    const sandbox = await testSandbox();
    const minio = await lockingMinio(sandbox);
    const repository = minio.vault('shop');
    const old = await Site.create({ sandbox, repository, env: minio.env, init: ['--lock-days=2'] });
    await old.cluster.stop();
    const { pgBin, arclogPath } = old.cluster;
    const settings = { archive_command: `cp %p ${arclogPath}/%f` };
    const site = old.on(await Cluster.create(sandbox, pgBin, 'new', { settings }));
    await site.json('init', '--after-pg-upgrade');

    const taken = site.start(['backup', '-b', 'full'], daysLater(1));
    await taken.succeeded();
    expect(taken.stderr).toContain('all that the backups need is locked until');
    const locks = await locksIn(minio, 'shop/');
    const needed = [...locks.keys()].filter((key) =>
      /^generations.2.(backups|wal)|^repository/.test(key),
    );
    expect(needed.length).toBeGreaterThan(4);
    for (const key of needed) expect(locks.get(key), key).toBeGreaterThan(Date.now() + 3 * DAY);
  },
);
