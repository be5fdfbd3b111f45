import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { agentFile, startFleet } from '../support/fleet.js';
import {
  Site,
  createTable,
  insertRows,
  recover,
  rowsOf,
  type SiteOptions,
} from '../support/site.js';
import { SUMMARIZING } from '../support/summaries.js';

const IDS = `SELECT string_agg(id::text, ',' ORDER BY id) FROM t`;
const add = (id: number) => insertRows('t', id, id);

/** A primary with row 1, a backup, and a standby that has caught up. */
async function pair(options?: SiteOptions) {
  const old = await Site.pushing(options);
  await old.sql(createTable('t', 1));
  const full = await old.backUp('full');
  const heir = old.on(await old.standby());
  const caughtUp = async () =>
    heir.cluster.waitUntil(
      `pg_last_wal_replay_lsn() >= '${await old.cluster.value('SELECT pg_current_wal_flush_lsn()')}'`,
    );
  await caughtUp();
  return { old, heir, full, caughtUp };
}

/** Both have gone on from the fork and archived: the old primary with row 10, and then stopped; the other with row 20. */
async function splitPair() {
  const { old, heir } = await pair();
  await heir.sql('SELECT pg_promote()', add(20));
  await old.sql(add(10));
  await old.archiveWal();
  await heir.archiveWal();
  await old.cluster.stop();
  return { old, heir };
}

const living = async (site: Site) =>
  (await site.json('show', 'windows')).filter((one) => one.living).map(({ timeline }) => timeline);

describe('after a failover', () => {
  it.each(['fast', 'immediate'] as const)(
    'a restore follows the new primary, when the old one stopped in %s mode',
    async (mode) => {
      const { old, heir, caughtUp } = await pair();
      await old.sql(add(2));
      const before = await old.cluster.now();
      await old.sql(add(3));
      await caughtUp();
      await old.cluster.stop(mode);
      await heir.sql('SELECT pg_promote()', add(4));
      const after = await heir.cluster.now();
      await heir.sql(add(5));
      await heir.archiveWal();
      await heir.destroy();

      expect(await living(old)).toEqual([2]);
      expect(await (await old.restoreCopy()).value(IDS)).toBe('1,2,3,4,5');
      expect(await (await old.restoreCopy('--recovery-target-time', after)).value(IDS)).toBe(
        '1,2,3,4',
      );
      const past = ['--recovery-target-time', before];
      expect(await old.json('restore', '--check', ...past)).toMatchObject({
        timeline: 1,
        warnings: [],
      });
      expect(await (await old.restoreCopy(...past)).value(IDS)).toBe('1,2');
      expect(await (await old.restoreCopy('--recovery-target-timeline=current')).value(IDS)).toBe(
        '1,2,3',
      );
      const drill = [
        'drill',
        `--pg-bin=${old.cluster.pgBin}`,
        `--scratch=${await old.sandbox.directory('scratch')}`,
      ];
      expect(await old.json(...drill)).toMatchObject({ landing: { timeline: 2 } });

      await old.restoreInPlace();
      expect(await old.cluster.value(IDS)).toBe('1,2,3,4,5');
    },
  );

  it('a restore over the new primary replays its last commits, though it was never backed up', async () => {
    const { old, heir } = await pair();
    await old.cluster.stop();
    await heir.sql('SELECT pg_promote()', add(2));
    await heir.archiveWal();
    await heir.sql(add(3));
    const before = await heir.cluster.now();
    await heir.sql('DELETE FROM t');
    await heir.cluster.stop('immediate');

    const restore = ['restore', '--check', '--recovery-target-time', before];
    expect(await heir.json(...restore)).toMatchObject({ timeline: 2, warnings: [] });

    // Under another path the same files may be a clone's.
    const clone = await heir.clone();
    const { stderr } = await heir.run(...restore, '-D', clone.pgdata);
    expect(stderr).toMatch(/TARGET_UNREACHABLE[^]*HINT: Unarchived WAL.*--trust-destination/);

    await heir.restoreInPlace('--recovery-target-time', before);
    expect(await heir.cluster.value(IDS)).toBe('1,2,3');
    await heir.archiveWal();
    expect(await living(heir)).toEqual([3]);
  });

  it('a second try with --trust-destination is as good as a first, for an undo too', async () => {
    const { old, heir } = await pair();
    await old.cluster.stop();
    // A history file that is pushed while its server runs would show that this is the cluster.
    // Byte 16 of pg_control is the state, and 6 is "in production".
    const isRunning = '[ $(od -An -j16 -N1 -tu1 global/pg_control) = 6 ]';
    const push = await heir.cluster.value('SHOW archive_command');
    const late = `while [ %f = 00000002.history ] && ${isRunning}; do sleep 0.1; done; ${push}`;
    await heir.sql(`ALTER SYSTEM SET archive_command = '${late}'`, 'SELECT pg_reload_conf()');
    await heir.cluster.waitUntil(`current_setting('archive_command') = '${late}'`);
    await heir.sql('SELECT pg_promote()', add(2));
    const time = await heir.cluster.now();
    await heir.sql(add(3));
    await heir.cluster.stop();

    expect((await heir.run('restore')).stderr).toMatch(/not replayed.*--trust-destination/);
    await heir.restoreInPlace('--trust-destination', '--recovery-target-time', time);
    expect(await heir.cluster.value(IDS)).toBe('1,2');
    await heir.sql(add(99));
    await heir.archiveWal();
    await heir.cluster.stop();

    await heir.json('restore', '--undo');
    await heir.cluster.start();
    await heir.sql(add(4));
    await heir.archiveWal();
    expect(await (await heir.restoreCopy()).value(IDS)).toBe('1,2,3,4');
  });

  it('the former primary is not taken for the cluster, when it is promoted for a test', async () => {
    const { old, heir } = await pair();
    await old.cluster.stop();
    await heir.sql('SELECT pg_promote()', add(2));
    await heir.archiveWal();

    const conninfo = `host=127.0.0.1 port=${heir.cluster.port} user=postgres`;
    await old.json('restore', '--standby', '--primary-conninfo', conninfo);
    await old.cluster.start();
    await old.cluster.waitUntil(`(${IDS}) = '1,2'`);
    await old.sql('SELECT pg_promote()', add(99));
    await old.archiveWal();
    await old.cluster.stop();

    await heir.sql(add(3));
    await heir.archiveWal();
    expect(await (await heir.restoreCopy()).value(IDS)).toBe('1,2,3');
  });

  it('a restore over a promoted clone does not take its WAL for that of the cluster', async () => {
    const { old, heir: clone } = await pair();
    await clone.sql('SELECT pg_promote()', add(20));
    await clone.archiveWal();
    await clone.sql(add(21));
    await old.sql(add(2));
    await old.archiveWal();
    await old.cluster.stop();
    await clone.cluster.stop('immediate');

    const plan = await clone.json('restore', '--check');
    expect(plan.timeline).toBe(1);
    expect(plan.warnings).toContainEqual(
      expect.stringMatching(/not replayed.*--trust-destination/),
    );
  });

  it.each([
    ['scanning', {}],
    ['summaries', SUMMARIZING],
  ])('an INCR builds on the old timeline, by %s', async (how, settings) => {
    const { old, heir, full, caughtUp } = await pair({ settings });
    await old.sql(insertRows('t', 2, 3000));
    await caughtUp();
    await old.cluster.stop();
    await heir.sql('SELECT pg_promote()', 'DELETE FROM t WHERE id % 7 = 0');

    const { stdout, stderr } = await heir.run('backup', '-b', 'incremental', '--json');
    const incremental = JSON.parse(stdout);
    expect(incremental).toMatchObject({ mode: 'incremental', timeline: 2, parentId: full.id });
    expect(stderr.includes('the pages that the WAL summaries name'), stderr).toBe(
      how === 'summaries',
    );
    await heir.json('validate');
    await heir.json('expire', '--keep-data-generations=1');
    expect(await rowsOf(await heir.restoreBackup(incremental), 't')).toBe(
      await rowsOf(heir.cluster, 't'),
    );
  });

  it('both branches are named while nothing says which is the cluster, and an agent settles it', async () => {
    const { old, heir } = await splitPair();

    const elsewhere = ['restore', '--check', '-D', old.sandbox.path('elsewhere')];
    expect(await old.json(...elsewhere)).toMatchObject({
      timeline: 1,
      warnings: [
        expect.stringMatching(
          /timeline 1 \(last commit 20.*timeline 2 .*\(last commit 20.*--recovery-target-timeline 2/,
        ),
      ],
    });

    const fleet = await startFleet(old.sandbox, 'PostgreSQL');
    await fleet.startAgent('heir', agentFile(heir, 'shop'));
    await waitFor('the API to know the living timeline', async () =>
      (await fleet.get('/v1/clusters/shop')).timelines.some(
        (one) => one.living && one.timeline === 2,
      ),
    );
    await heir.cluster.stop();
    expect(await (await old.restoreCopy()).value(IDS)).toBe('1,20');

    const { stderr } = await old.restoreInPlace();
    expect(stderr).toMatch(
      /WARNING: the destination is on timeline 1 \(last commit .*--recovery-target-timeline 1 has them/,
    );
    expect(await old.cluster.value(IDS)).toBe('1,20');
  });
});

it('is not taken away by a test copy that archives, even from a cluster that is idle', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const copy = await site.restoreFiles();
  await copy.configure({ archive_mode: 'on' });
  await (await recover(copy)).sql(add(99));
  await site.on(copy).archiveWal();

  await site.destroy();
  expect(await living(site)).toEqual([1]);
  expect(await (await site.restoreCopy()).value(IDS)).toBe('1');
});

describe('a new standby, when nothing in the repository tells two branches apart', () => {
  /** The backed-up directory is not where the backup saw it. */
  async function forked() {
    const { old, heir } = await splitPair();
    const { pgBin, pgdata, port, logFile, arclogPath } = old.cluster;
    renameSync(pgdata, `${pgdata}-far`);
    const far = old.on(new Cluster(pgBin, `${pgdata}-far`, port, logFile, arclogPath));
    await far.cluster.start();
    return { far, heir };
  }

  it('follows the primary that it is to stream from', async () => {
    const { far, heir } = await forked();
    const [ofFirst, ofSecond] = [await far.standby(), await heir.standby()];
    await far.sql(add(11));
    await heir.sql(add(21));
    await ofFirst.waitUntil(`(${IDS}) = '1,10,11'`);
    await ofSecond.waitUntil(`(${IDS}) = '1,20,21'`);
  });

  it('follows the latest with a warning, if its primary does not answer', async () => {
    const { far } = await forked();
    await far.cluster.stop();
    const plan = await far.json(
      'restore',
      '--check',
      '--standby',
      `--pgdata=${far.sandbox.path('elsewhere')}`,
      `--primary-conninfo=host=127.0.0.1 port=${far.cluster.port}`,
    );
    expect(plan.timeline).toBe(2);
    expect(plan.warnings).toContainEqual(
      expect.stringMatching(/MAY FOLLOW A CLONE.*--recovery-target-timeline 1/),
    );
  });
});

it.each(['a restore', 'a failover'])(
  'builds a standby right after %s, when the fork is in a segment that was never finished',
  async (event) => {
    const { old, heir, caughtUp } = await pair();
    await old.archiveWal();
    await old.sql(add(2));
    await caughtUp();
    await old.cluster.stop('immediate');

    const primary = event === 'a restore' ? old : heir;
    if (primary === heir) await heir.sql('SELECT pg_promote()');
    else {
      await heir.destroy();
      await old.restoreInPlace();
    }
    await primary.sql(add(3));
    await primary.cluster.waitUntil(
      `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
    );
    await (await primary.standby()).waitUntil(`(${IDS}) = '1,2,3'`);
  },
);

it('follows a point-in-time restore at once: on a new host, in a replica, and in retention', async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 1));
  const first = await site.backUp('full');
  await site.sql(add(2));
  const time = await site.cluster.now();
  await site.sql(add(98));
  const abandoned = await site.cluster.now();
  await site.sql(add(99));
  await site.backUp('full');

  await site.restoreInPlace('--recovery-target-time', time);
  await site.sql(add(3));
  await site.cluster.waitUntil(
    `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
  );
  const replica = await site.standby();
  await replica.waitUntil(`(${IDS}) = '1,2,3'`);
  await replica.stop();

  await site.destroy();
  expect(await (await site.restoreCopy()).value(IDS)).toBe('1,2');
  expect(await (await site.restoreCopy('--recovery-target-time', abandoned)).value(IDS)).toBe(
    '1,2,98',
  );
  await site.json('expire', '--keep-data-generations=1');
  expect(await site.json('show')).toContainEqual(expect.objectContaining({ id: first.id }));
});

it.each([
  ['archive-push', (): Promise<Site> => Site.pushing()],
  ['cp', (): Promise<Site> => Site.create()],
])(
  'notices a cluster that has gone back to its old timeline unsaid, and archives with %s',
  async (how, create) => {
    const site = await create();
    const { cluster } = site;
    await site.sql(createTable('t', 1));
    await site.backUp('full');
    const time = await cluster.now();
    await site.sql(add(2));
    await site.restoreInPlace('--recovery-target-time', time);
    await site.sql(add(99));
    await site.archiveWal();
    await cluster.stop();

    await site.start(['restore', '--undo'], { BACKUP_PATH: '' }).succeeded();
    await cluster.start();
    await site.sql(add(3));
    await site.archiveWal();
    await cluster.stop('immediate');
    rmSync(cluster.pgdata, { recursive: true });

    const { stderr } = await site.restoreInPlace();
    if (how === 'cp') {
      expect(stderr).toMatch(
        /WARNING: AN EARLIER TIMELINE HAS LATER COMMITS.*--recovery-target-timeline 1/,
      );
    } else expect(await cluster.value(IDS)).toBe('1,2,3');
  },
);

it('warns when a time lies in the life of a cluster that was undone since', async () => {
  const site = await Site.pushing();
  const { cluster } = site;
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const before = await cluster.now();
  await site.sql(add(2));
  await site.restoreInPlace('--recovery-target-time', before);
  await site.sql(add(98));
  const during = await cluster.now();
  await site.sql(add(99));
  await cluster.stop();
  await site.run('restore', '--undo');
  await cluster.start();
  await site.sql(add(3));
  const after = await cluster.now();
  await site.sql(add(4));
  await site.archiveWal();

  const warningsAt = async (time: string) =>
    (await site.json('restore', '--check', '--recovery-target-time', time)).warnings.filter(
      (warning) => warning.includes('TIMELINE'),
    );
  expect(await warningsAt(during)).toEqual([
    expect.stringMatching(/WAS IN USE AT THAT TIME.*--recovery-target-timeline 2/),
  ]);
  expect([await warningsAt(before), await warningsAt(after)]).toEqual([[], []]);
  const copy = await site.restoreCopy(
    '--recovery-target-time',
    during,
    '--recovery-target-timeline=2',
  );
  expect(await copy.value(IDS)).toBe('1,98');
});

it('refuses a destination whose promotion took the number of an undone timeline', async () => {
  const site = await Site.pushing();
  const { cluster } = site;
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const before = await cluster.now();
  await site.sql(add(2));
  await site.restoreInPlace('--recovery-target-time', before);
  await site.sql(add(99));
  await site.archiveWal();
  await cluster.stop();
  await site.run('restore', '--undo');
  await cluster.start();
  await site.sql(add(3));
  await site.archiveWal();
  await cluster.stop();
  writeFileSync(join(cluster.pgdata, 'standby.signal'), '');
  await cluster.start();
  await site.sql('SELECT pg_promote()', add(4), 'CHECKPOINT');
  await cluster.stop('immediate');

  const { code, stderr } = await site.start(['restore']).ended;
  expect(stderr).toMatch(/two timelines 2.*WAL_CONFLICT[^]*--recovery-target-timeline 1/);
  expect(code).not.toBe(0);
  await cluster.start();
  expect(await cluster.value(IDS)).toBe('1,2,3,4');

  await cluster.stop('immediate');
  renameSync(cluster.pgdata, site.sandbox.path('away'));
  await site.restoreInPlace('--recovery-target-timeline=1');
  expect(await cluster.value(IDS)).toBe('1,2,3');
});

describe('a volume that went back to a snapshot', () => {
  async function rolledBack(...statements: string[]) {
    const site = await Site.pushing();
    const { cluster } = site;
    await site.sql(createTable('t', 1));
    await site.backUp('full');
    await cluster.stop();
    execFileSync('cp', ['-a', cluster.pgdata, site.sandbox.path('snapshot')]);
    await cluster.start();
    await site.sql(add(98), add(99));
    await site.backUp('incremental');
    await cluster.stop();

    rmSync(cluster.pgdata, { recursive: true });
    renameSync(site.sandbox.path('snapshot'), cluster.pgdata);
    await cluster.start();
    await site.sql(...statements);
    return site;
  }

  it('keeps its own commits, names both sides, and can still be chosen afterwards', async () => {
    const site = await rolledBack(add(2), 'SELECT pg_switch_wal()', add(3), add(4));
    const { stderr } = await site.restoreInPlace('--discard-old');
    expect(stderr).toMatch(
      /WARNING: .*The destination has 3 commits, from .* The archive has 3 commits, .*--trust-destination --recovery-target-timeline 1/,
    );
    expect(await site.cluster.value(IDS)).toBe('1,98,99');

    await site.restoreInPlace('--trust-destination', '--recovery-target-timeline=1');
    expect(await site.cluster.value(IDS)).toBe('1,2,3,4');
    await site.backUp('full');
    expect(await (await site.restoreCopy()).value(IDS)).toBe('1,2,3,4');
  });

  it('is followed at once with --trust-destination', async () => {
    const site = await rolledBack(add(2));
    await site.restoreInPlace('--trust-destination');
    expect(await site.cluster.value(IDS)).toBe('1,2');
  });

  it('needs no choice when it has taken no commit', async () => {
    const site = await rolledBack('CHECKPOINT');
    expect((await site.restoreInPlace()).stderr).not.toContain('WARNING');
    expect(await site.cluster.value(IDS)).toBe('1,98,99');
    expect(existsSync(join(site.cluster.pgdata, 'pg_wal', 'pgmuster_diverged'))).toBe(false);
    expect(readdirSync(site.repository)).not.toContain('saved-wal');
  });
});
