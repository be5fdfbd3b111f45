import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { runProgram } from '#postgres/server/pg-ctl';

import { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { Site, createTable, insertRows, recover } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';

/** Rows 1 to 4, each in a commit of its own, and the ways to name the moment after the second. */
async function siteWithTargets() {
  const site = await Site.pushing();
  const { cluster } = site;
  await site.sql(createTable('t', 1));
  await site.backUp('full');
  const xid = await cluster.value(`${insertRows('t', 2, 2)} RETURNING txid_current()`);
  const lsn = await cluster.value(`SELECT pg_create_restore_point('two')`);
  const time = await cluster.now();
  await site.archiveWal();
  const next = await cluster.value(`${insertRows('t', 3, 3)} RETURNING txid_current()`);
  await site.sql(insertRows('t', 4, 4));
  await site.archiveWal();
  return { site, cluster, xid, lsn, time, next };
}

/** A pg_ctl that first does what a cluster manager, or a mistake, would. */
async function pgCtlThat(site: Site, command: string) {
  const pgBin = await site.sandbox.directory('bin');
  const script = `#!/bin/sh\nif [ "$1" = start ]; then cd "$PGDATA" && ${command}; fi\nexec ${site.cluster.pgBin}/pg_ctl "$@"\n`;
  writeFileSync(join(pgBin, 'pg_ctl'), script);
  chmodSync(join(pgBin, 'pg_ctl'), 0o755);
  return `--pg-bin=${pgBin}`;
}

it('finds a copy where the plan put it, for each kind of target and action', async () => {
  const { site, cluster, xid, lsn, time, next } = await siteWithTargets();
  const before = '--recovery-target-inclusive=false';
  for (const [rows, action, ...target] of [
    ['4', 'promote'],
    ['1', 'promote', '--recovery-target=immediate'],
    ['1', 'pause', '--recovery-target=immediate'],
    ['2', 'promote', `--recovery-target-time=${time}`],
    ['2', 'pause', `--recovery-target-time=${time}`],
    ['2', 'promote', `--recovery-target-xid=${xid}`],
    ['2', 'pause', `--recovery-target-xid=${next}`, before],
    ['2', 'promote', `--recovery-target-lsn=${lsn}`],
    ['2', 'pause', `--recovery-target-lsn=${lsn}`, before],
    ['2', 'pause', '--recovery-target-name=two'],
    ['', 'shutdown', '--recovery-target-name=two'],
  ]) {
    const { pgdata } = await site.beside();
    const { port, server } = await site.json(
      'restore',
      '--copy',
      '--start',
      '-D',
      pgdata,
      `--pg-bin=${cluster.pgBin}`,
      `--recovery-target-action=${action}`,
      ...target,
    );
    const state = { promote: 'promoted', pause: 'paused', shutdown: 'shut down' }[action];
    expect(server, target.join(' ')).toMatchObject({ state, landing: { timeline: 1 } });
    if (action === 'shutdown') continue;

    const copy = new Cluster(cluster.pgBin, pgdata, port, '', '');
    expect(
      await copy.sql(
        `SELECT (${COUNT})::text AS rows, current_setting('archive_mode') AS archiving`,
      ),
    ).toEqual([{ rows, archiving: 'off' }]);
    await copy.stop('immediate');
  }

  await site.refuses(['restore', '--copy'], 'INVALID_ARGUMENT', 12);
  await site.refuses(
    ['restore', '--copy', '--check', '-D', cluster.pgdata],
    'DESTINATION_REFUSED',
    10,
  );
});

it('stops at the target though the start command writes postgresql.conf anew', async () => {
  const { site, cluster, time } = await siteWithTargets();
  await cluster.configure({ port: String(cluster.port) });
  const managed = site.sandbox.path('main', 'managed.conf');
  await runProgram('cp', [join(cluster.pgdata, 'postgresql.conf'), managed], site.sandbox);
  await cluster.stop();

  const pgBin = await pgCtlThat(site, `cp ${managed} postgresql.conf`);
  await site.json(
    'restore',
    '--start',
    pgBin,
    `--recovery-target-time=${time}`,
    '--recovery-target-action=promote',
  );
  expect(await cluster.value(COUNT)).toBe('2');
  expect(existsSync(join(cluster.pgdata, 'pgsql_tmp.pgmuster'))).toBe(true);
});

it('says that the server goes on, when a restore that has started it cannot watch it', async () => {
  const { site, cluster, time } = await siteWithTargets();
  await cluster.configure({ port: String(cluster.port) });
  await cluster.stop();
  const restore = ['restore', '--start', `--recovery-target-time=${time}`];

  const slowly = `echo 'recovery_min_apply_delay = 1h' >> postgresql.auto.conf`;
  const restoring = site.start([...restore, await pgCtlThat(site, slowly)]);
  await waitFor('the server', () => cluster.value('SELECT 1').catch(() => undefined));
  expect((await restoring.kill('SIGTERM')).stderr).toMatch(
    /\[INTERRUPTED\][^]*HINT: The restore itself is complete/,
  );
  await cluster.stop('immediate');

  const shut = `printf 'local all all reject\\nhost all all all reject\\n' > pg_hba.conf`;
  expect((await site.run(...restore, await pgCtlThat(site, shut))).stderr).toMatch(
    /\[CONNECTION_FAILED\][^]*HINT: The restore itself is complete/,
  );
});

it.each([
  [
    'loses the target',
    `sed -i /recovery_target_time\\ /d pg_rman_recovery.conf`,
    /it went on to .*; its last commit is of/,
  ],
  [
    'stops early',
    `sed -i "s/recovery_target_time .*/recovery_target = immediate/" pg_rman_recovery.conf`,
    /it stopped at .*, short of/,
  ],
])(
  'fails, stops the server and names the way back when the start %s',
  async (_, command, difference) => {
    const { site, cluster, time } = await siteWithTargets();
    await cluster.stop();
    const pgBin = await pgCtlThat(
      site,
      `${command} && echo port = ${cluster.port} >>postgresql.conf`,
    );
    const restore = [
      'restore',
      '--start',
      pgBin,
      `--recovery-target-time=${time}`,
      '--recovery-target-action=promote',
    ];

    const stderr = await site.refuses(restore, 'WRONG_LANDING', 10);
    expect(stderr).toMatch(difference);
    expect(stderr).toMatch(/HINT: The server has been stopped.*restore --undo/);
    await site.json('restore', '--undo');
    expect(await (await recover(cluster)).value(COUNT)).toBe('4');
  },
);

it.skipIf(!inject('parts').debianBin)(
  'leaves a later standby nothing of the recovery, and pg_rman its file',
  async () => {
    const site = await Site.pushing({
      pgBin: inject('parts').debianBin,
      settings: { restore_command: 'false' },
    });
    const { cluster } = site;
    await site.sql(createTable('t', 1));
    await site.backUp('full');
    await site.sql(`SELECT pg_create_restore_point('here')`);
    await cluster.stop();

    await site.json('restore', '--recovery-target-name=here');
    const text = (name: string) => readFileSync(join(cluster.pgdata, name), 'utf8');
    expect(text('postgresql.conf')).toMatch(/^include = 'pg_rman_recovery.conf'/m);
    await cluster.start();
    await cluster.waitUntil('pg_is_wal_replay_paused()');
    // It copies the included settings into postgresql.auto.conf.
    await site.sql(`ALTER SYSTEM SET work_mem = '5MB'`, 'SELECT pg_wal_replay_resume()');
    await cluster.waitUntil('NOT pg_is_in_recovery()');

    expect(text('pg_rman_recovery.conf')).toMatch(/^recovery_target_name = 'here'/m);
    expect(
      await site.sql(
        `SELECT name, setting FROM pg_file_settings WHERE name ~ '^(recovery|restore)_'`,
      ),
    ).toEqual([{ name: 'restore_command', setting: 'false' }]);

    const standby = await site.beside();
    const copying = [...cluster.connectionArgs, '-D', standby.pgdata, '-R', '-N', '-c', 'fast'];
    await runProgram(join(cluster.pgBin, 'pg_basebackup'), copying, site.sandbox);
    await standby.start();
    await site.sql(`SELECT pg_create_restore_point('here')`, insertRows('t', 2, 2));
    await standby.waitUntil(`(${COUNT}) = 2`);

    const remains = async () =>
      (await site.json('check')).filter(({ name }) => name === 'recovery target');
    expect(await remains()).toEqual([]);
    await cluster.configure({ recovery_target_timeline: '1' });
    expect(await remains()).toMatchObject([{ status: 'warning' }]);
  },
);
