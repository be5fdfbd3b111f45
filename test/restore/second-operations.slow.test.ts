import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { runningPostmaster } from '#postgres/server/postmaster';

import { reservePort } from '../../sandbox/ports.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder, snapshot, tripwire } from '../support/faults.js';
import { stoppedSite } from '../support/replaced.js';
import { Site, createTable, insertRows, recover } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';
const PROMOTE = '--recovery-target-action=promote';
const MARKER = 'pgmuster_restore.json';

describe('WAL that is set aside', () => {
  it('outlasts later restores, an undo and the kept cluster, and check names it', async () => {
    const site = await Site.pushing();
    await site.sql(createTable('t', 5));
    await site.backUp('full');
    const clone = await site.clone();
    const there = site.on(clone);
    const aside = join(clone.pgdata, 'pg_wal', 'pgmuster_foreign');
    const isAside = (note: string) =>
      filesUnder(aside).some((file) => readFileSync(file).includes(note));
    const commit = async (note: string) => {
      await clone.configure({ archive_mode: 'off' });
      await (await recover(clone)).sql(`INSERT INTO t VALUES (6, '${note}')`);
      await clone.stop('immediate');
    };

    await commit('only-in-the-first');
    await there.json('restore');
    await commit('only-in-the-second');
    await there.json('restore', '--discard-old');
    expect(readdirSync(aside)).toHaveLength(2);

    await commit('only-in-the-third');
    await there.json('restore');
    await there.json('restore');
    await there.json('restore', '--undo');
    await there.json('restore', '--standby');
    await there.json('restore', '--forget-old');
    expect(['first', 'second', 'third'].filter((nth) => !isAside(`only-in-the-${nth}`))).toEqual(
      [],
    );
    expect(readdirSync(aside)).toHaveLength(3);
    expect((await there.run('check')).stdout).toMatch(
      /have set \d+\w+ of WAL aside, in ".*pgmuster_foreign/,
    );
  });
});

describe('a copy', () => {
  it('is the cluster once it has been backed up, whatever its marker says', async () => {
    const { site, cluster } = await stoppedSite();
    await cluster.start();
    await site.archiveWal();
    await cluster.stop();

    const copy = await site.beside();
    const restore = ['restore', '--copy', '-D', copy.pgdata, `--copy-port=${copy.port}`];
    expect((await site.json(...restore, '--start')).server.port).toBe(copy.port);
    const marker = readFileSync(join(copy.pgdata, MARKER));
    // The manual's steps, but that it stays on its port.
    await copy.sql('ALTER SYSTEM SET archive_mode = on');
    await copy.stop();
    await copy.start();
    const history = join(copy.pgdata, 'pg_wal', '00000002.history');
    await site.start(['archive-push', '-D', copy.pgdata, history]).succeeded();
    await site.on(copy).backUp('full');
    await site.on(copy).json('check');
    await copy.sql(insertRows('t', 21, 21));
    await copy.stop('immediate');

    expect(JSON.parse(readFileSync(join(copy.pgdata, MARKER), 'utf8')).copy).toBe(false);
    // As after a backup by a version that leaves it alone.
    writeFileSync(join(copy.pgdata, MARKER), marker);
    await site.refuses(restore, 'DESTINATION_REFUSED', 10);
    await site.on(copy).restoreInPlace();
    expect(await copy.value(COUNT)).toBe('21');
  });

  it("that follows stops before it would share the original's new tablespace, and can be made anew", async () => {
    const site = await Site.pushing();
    await site.backUp('full');
    const copy = await site.beside();
    const conninfo = `host=127.0.0.1 port=${site.cluster.port} user=postgres`;
    const restore = [
      'restore',
      '--copy',
      '--standby',
      '-D',
      copy.pgdata,
      '--primary-conninfo',
      conninfo,
    ];
    expect((await site.runAsOwner(...restore)).stderr).toMatch(
      /WARNING: this copy stops .*CREATE TABLESPACE/,
    );
    await copy.start();

    const location = await site.sandbox.directory('ts');
    await site.sql(
      `CREATE TABLESPACE ts LOCATION '${location}'`,
      createTable('t', 5, 'TABLESPACE ts'),
    );
    await waitFor('the copy to stop', async () => !(await runningPostmaster(copy.pgdata)));
    expect(readFileSync(copy.logFile, 'utf8')).toContain('could not create symbolic link');

    await site.backUp('incremental');
    expect(await site.runAsOwner(...restore)).toMatchObject({ code: 0 });
    expect(await site.runAsOwner(...restore)).toMatchObject({ code: 0 });
    await copy.start();
    await copy.sql(['SELECT pg_promote()', 'DROP TABLE t', 'DROP TABLESPACE ts', 'CHECKPOINT']);
    await site.cluster.stop();
    await site.cluster.start();
    expect(await site.cluster.value(COUNT)).toBe('5');
  });

  it('that is put to use is not replaced like a copy', async () => {
    const site = await Site.pushing();
    await site.sql(createTable('t', 5));
    await site.backUp('full');
    const copy = await site.beside();
    const restore = ['restore', '--copy', '-D', copy.pgdata, `--copy-port=${copy.port}`];
    await site.json(...restore, '--start');
    await site.json(...restore, '--stop', '--start');

    const own = { BACKUP_PATH: site.sandbox.path('own'), PGDATA: copy.pgdata, PGPORT: copy.port };
    const archive = await site.sandbox.directory('own-archive');
    await copy.sql([
      'ALTER SYSTEM SET archive_mode = on',
      `ALTER SYSTEM SET archive_command = 'cp %p ${archive}/%f'`,
      insertRows('t', 6, 6),
    ]);
    expect(await site.refuses(restore, 'SERVER_RUNNING', 25)).toContain('Only if that is a copy');
    await site.refuses([...restore, '--stop', '--check'], 'SERVER_RUNNING', 25);
    await site.refuses([...restore, '--stop'], 'SERVER_RUNNING', 25);
    await copy.stop();
    expect((await site.json(...restore, '--check')).wayBack.possible).toBe(true);

    await copy.start();
    await site.start(['init', '-A', archive], own).succeeded();
    await site.start(['backup', '-b', 'full', '-A', archive], own).succeeded();
    await copy.stop();
    expect(await site.refuses(restore, 'DESTINATION_REFUSED', 10)).toContain('has been backed up');
    await copy.start();
    expect(await copy.value(COUNT)).toBe('6');
  });

  it('takes a port only with --copy, and only a free one', async () => {
    const site = await Site.pushing();
    await site.refuses(['restore', `--copy-port=${await reservePort()}`], 'INVALID_ARGUMENT', 12);

    await site.backUp('full');
    const pgdata = site.sandbox.path('copy');
    const onTaken = ['--copy', '--start', '-D', pgdata, `--copy-port=${site.cluster.port}`];
    await site.refuses(['restore', ...onTaken], 'DESTINATION_REFUSED', 10);
    expect(existsSync(pgdata)).toBe(false);
  });
});

describe('the way back', () => {
  it('lasts when the new cluster has opened, and beside another cluster, until it is given up', async () => {
    const { site, cluster, early } = await stoppedSite();
    const other = await Site.create({ sandbox: site.sandbox, name: 'other', initdb: [] });
    for (let i = 0; i < 8; i++) await other.archiveWal();
    await other.backUp('full');

    expect((await site.json('restore', '--start', early, PROMOTE)).server.state).toBe('promoted');
    const ofOther = { BACKUP_PATH: other.repository };
    await site.start(['validate', '--recheck'], ofOther).succeeded();
    for (const flag of ['--forget-old', '--undo']) {
      await site.refuses(['restore', flag], 'WRONG_CLUSTER', 10, ofOther);
    }
    await site.json('restore', '--undo', '--stop', '--start');
    expect(await cluster.value(COUNT)).toBe('20');

    await site.json('restore', '--stop', '--start', early, PROMOTE);
    await site.refuses(['restore', '--forget-old', early], 'INVALID_ARGUMENT', 12);
    const { keptSince } = await site.json('restore', '--forget-old', '--check');
    expect(await site.json('restore', '--forget-old')).toMatchObject({
      keptSince: String(keptSince),
    });
    expect(await site.json('restore', '--forget-old')).toMatchObject({ keptSince: null });
    expect(filesUnder(cluster.pgdata).filter((file) => file.includes('pgsql_tmp.'))).toEqual([]);
    expect(await cluster.value(COUNT)).toBe('10');

    // Its WAL still tells whose a directory without a control file is.
    await other.cluster.stop();
    rmSync(join(other.cluster.pgdata, 'global', 'pg_control'));
    const before = snapshot(other.cluster.pgdata);
    await site.refuses(['restore', '-D', other.cluster.pgdata], 'WRONG_CLUSTER', 10);
    expect(snapshot(other.cluster.pgdata)).toEqual(before);
  });

  it('is given up with a warning that leads to its rows, when its successor has taken commits', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.json('restore', '--start', early, PROMOTE);
    await site.sql(insertRows('t', 101, 101));

    const { stderr } = await site.run('restore', '--stop', '--recovery-target=immediate');
    const option = /WARNING: THE CLUSTER FROM BEFORE .* IS GIVEN UP.* with (--.*)/.exec(stderr)![1];
    await site.json('restore', '--start', ...option.split(' '));
    expect(await cluster.value(COUNT)).toBe('20');
  });

  it('is the timeline that a later restore names, once it has been taken', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.json('restore', '--start', early, PROMOTE);
    await site.sql(insertRows('t', 101, 101));
    await site.json('restore', '--undo', '--stop', '--start');
    await site.sql(insertRows('t', 21, 21));
    const afterUndo = `--recovery-target-time=${await cluster.now()}`;
    await site.sql(insertRows('t', 22, 22));
    await site.json('restore', '--stop', '--start', early, PROMOTE);
    await cluster.stop();

    expect((await site.run('restore', '--check')).stderr).toMatch(
      /AN EARLIER TIMELINE HAS LATER COMMITS.*--recovery-target-timeline 1\./,
    );
    await cluster.start();
    await site.sql(insertRows('t', 201, 201));
    const restore = ['restore', '--stop', '--start', afterUndo, PROMOTE];
    expect(await site.refuses(restore, 'TIMELINE_AMBIGUOUS', 21)).toContain(
      'Give --recovery-target-timeline 1 ',
    );
    await site.json(...restore, '--recovery-target-timeline=1');
    expect(await cluster.value(COUNT)).toBe('21');
  });

  it.each([
    ['this version was killed before it took pg_control away', 'unlink .*global/pg_control$'],
    ['an older version was killed after it had put pg_control back', undefined],
  ])('leads to the working cluster when %s', async (_, step) => {
    const { site, cluster } = await stoppedSite();
    const restore = ['restore', '--discard-old'];
    if (step) await site.start(restore, tripwire('SIGKILL', step)).ended;
    else {
      await site.json(...restore);
      const { marks, ...marker } = JSON.parse(readFileSync(join(cluster.pgdata, MARKER), 'utf8'));
      expect(marks).toHaveLength(1);
      writeFileSync(join(cluster.pgdata, MARKER), JSON.stringify({ ...marker, finished: false }));
    }
    expect(JSON.parse(readFileSync(join(cluster.pgdata, MARKER), 'utf8')).finished).toBe(false);
    await (await recover(cluster)).sql(insertRows('t', 21, 21));

    await site.json('restore', '--stop', '--recovery-target=immediate');
    await site.json('restore', '--undo', '--start');
    expect(await cluster.value(COUNT)).toBe('21');
  });
});

describe('a restore on a host that is short of something', () => {
  it('makes a data directory that fsGroup had opened one that the server accepts', async () => {
    const site = await Site.pushing();
    await site.sql(createTable('t', 5));
    execFileSync('chmod', ['-R', 'g+rwX', site.cluster.pgdata]);
    await site.backUp('full');
    const copy = await site.restoreCopy();
    expect(await copy.value(COUNT)).toBe('5');
    expect(statSync(join(copy.pgdata, 'postgresql.conf')).mode & 0o777).toBe(0o600);
  });

  it('does not put a backlog that has filled pg_wal back there', async () => {
    const site = await Site.create({ settings: { archive_command: 'true' } });
    const { cluster } = site;
    await cluster.sql([
      `ALTER SYSTEM SET archive_command = '${inject('executable')} archive-push -B ${site.repository} %p'`,
      'SELECT pg_reload_conf()',
      createTable('t', 5),
    ]);
    await site.backUp('full');
    await cluster.sql([`ALTER SYSTEM SET archive_command = 'false'`, 'SELECT pg_reload_conf()']);
    for (let id = 6; id <= 15; id++) {
      await site.sql(insertRows('t', id, id), 'SELECT pg_switch_wal()');
    }
    await cluster.stop('immediate');

    expect(await site.runAsOwner('restore', '--discard-old')).toMatchObject({ code: 0 });
    expect(
      readdirSync(join(cluster.pgdata, 'pg_wal')).filter((name) => name.length === 24),
    ).toHaveLength(1);
    expect(existsSync(join(cluster.pgdata, 'recovery.signal'))).toBe(true);
    expect(await (await recover(cluster)).value(COUNT)).toBe('15');
  });
});
