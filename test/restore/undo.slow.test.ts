import { execFileSync } from 'node:child_process';
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { startServer } from '#postgres/server/pg-ctl';

import { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { frozen, smallDisk, snapshot, thaw, tripwire } from '../support/faults.js';
import { agentFile, startFleet, stepStates } from '../support/fleet.js';
import { spreadSite, stoppedSite } from '../support/replaced.js';
import { Site, insertRows, recover } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';
const WORK = 'pgsql_tmp.pgmuster';

describe('the cluster that a restore replaces', () => {
  it('comes back byte for byte, with its tablespace, linked pg_wal and outside settings', async () => {
    const { site, cluster, everything, restore } = await spreadSite();
    const before = everything();

    expect((await site.json(...restore, '--check')).wayBack).toMatchObject({ possible: true });
    expect(everything()).toBe(before);
    await site.json(...restore);
    expect((await site.run('show')).stderr).toMatch(/NOTICE: .* is kept in ".*", and takes \d+/);

    const kept = join(cluster.pgdata, WORK, 'kept');
    const mistaken = new Cluster(
      cluster.pgBin,
      kept,
      cluster.port,
      site.sandbox.path('main', 'log'),
      '',
    );
    await expect(mistaken.start()).rejects.toThrow(/did not start/);

    expect(await site.json('restore', '--undo')).toMatchObject({ leftBehind: [] });
    expect(everything()).toBe(before);
    await site.refuses(['restore', '--undo'], 'NO_WAY_BACK', 10);
    expect(await (await recover(cluster)).value(COUNT)).toBe('20');
  });

  it('comes back, or is restored again, after a kill at any step of a restore or an undo', async () => {
    const { site, cluster, everything, restore } = await spreadSite();
    const before = everything();
    const step = '^(rename|rm|unlink|writeSlices|syncPaths) ?(?!.*/repository/)';
    const killed = async (args: string[], nth: number) =>
      (await site.start(args, tripwire('SIGKILL', step, nth)).ended).stderr.includes('tripped');
    const undo = async () => {
      const { code, stderr } = await site.run('restore', '--undo');
      // Before the first change there is nothing to undo.
      expect(code === 0 || stderr.includes('NO_WAY_BACK'), stderr).toBe(true);
      expect(everything()).toBe(before);
    };

    let kills = 0;
    for (let nth = 1; await killed(restore, nth); nth += 4, kills++) {
      if (kills % 2 === 1) await site.json(...restore);
      await undo();
    }
    for (let nth = 1; await killed(['restore', '--undo'], nth); nth += 6, kills++) {
      if (kills % 2 === 1) await site.json(...restore);
      await undo();
      await site.json(...restore);
    }
    expect(kills).toBeGreaterThan(25);
    expect(everything()).toBe(before);
    expect(await (await recover(cluster)).value(COUNT)).toBe('20');
  }, 400_000);

  it('still starts while the new one is built, and is not swapped once it has run', async () => {
    const { site, cluster, early } = await stoppedSite();
    const restoring = await frozen(
      site.start(['restore', early], tripwire('SIGSTOP', 'writeSlices')),
    );
    await site.refuses(['restore', '--undo'], 'LOCKED', 23);
    await (await recover(cluster)).sql(insertRows('t', 21, 21));
    await cluster.stop();

    void thaw(restoring);
    expect(await restoring.ended).toMatchObject({ code: 25 });
    expect(existsSync(join(cluster.pgdata, WORK))).toBe(false);
    expect(await (await recover(cluster)).value(COUNT)).toBe('21');
  });

  it('comes back from a pause, and after a second restore that follows a failed start', async () => {
    const { site, cluster, early } = await stoppedSite();
    const before = snapshot(cluster.pgdata);

    await site.json('restore', early);
    appendFileSync(join(cluster.pgdata, 'postgresql.auto.conf'), 'no_such_setting = 1\n');
    await expect(cluster.start()).rejects.toThrow(/did not start/);

    const { server, wayBack } = await site.json(
      'restore',
      early,
      '--start',
      `--pg-bin=${cluster.pgBin}`,
    );
    expect([server.state, wayBack.reason]).toEqual([
      'paused',
      expect.stringContaining('stays kept'),
    ]);
    await site.json('restore', '--undo');
    expect(snapshot(cluster.pgdata)).toEqual(before);
  });

  it('comes back after the new one has opened, whose commits are named and can be restored', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.restoreInPlace(early);
    await site.sql(insertRows('t', 101, 101));
    // Its segment is recycled, so that commit is counted in the repository.
    await site.sql('SELECT pg_switch_wal()');
    await cluster.waitUntil(
      `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
    );
    await site.sql('CHECKPOINT', 'CHECKPOINT', insertRows('t', 102, 102));
    const leftBehind = [{ timeline: 2, commits: 2, atLeast: false }];

    expect(await site.json('restore', '--undo', '--check')).toMatchObject({ leftBehind });
    await site.refuses(['restore', '--undo'], 'SERVER_RUNNING', 25);
    await site.refuses(['restore', '--undo', early], 'INVALID_ARGUMENT', 12);
    await cluster.stop('immediate');
    expect((await site.run('restore', '--undo')).stderr).toMatch(
      /WARNING: .*leaves behind 2 commits, from/,
    );

    expect(await (await recover(cluster)).value(COUNT)).toBe('20');
    await site.archiveWal();
    await site.destroy();
    expect(await (await site.restoreCopy()).value(COUNT)).toBe('20');
    expect(await (await site.restoreCopy('--recovery-target-timeline=2')).value(COUNT)).toBe('12');
  });

  it('comes back without the repository, and the new WAL stays in pg_wal', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.restoreInPlace(early);
    await site.sql(insertRows('t', 101, 101));
    await cluster.stop('immediate');
    rmSync(site.repository, { recursive: true });

    const { stderr } = await site.run('restore', '--undo');
    const aside = /own WAL stays in "(.*)"/.exec(stderr)![1];
    expect(readdirSync(aside)).toEqual(['00000002.history', expect.stringMatching(/^00000002/)]);
    expect(await (await recover(cluster)).value(COUNT)).toBe('20');
  });

  it('stays where it is while one of its volumes is away', async () => {
    const { site, location, everything, restore } = await spreadSite();
    const before = everything();
    await site.json(...restore);

    for (const volume of [location, site.sandbox.path('main', 'wal')]) {
      renameSync(volume, `${volume}.away`);
      mkdirSync(volume);
      const restored = everything();
      for (const flags of [['--check'], []]) {
        expect(await site.refuses(['restore', '--undo', ...flags], 'NO_WAY_BACK', 10)).toContain(
          volume,
        );
      }
      expect(everything()).toBe(restored);
      renameSync(`${volume}.away`, volume);
    }
    await site.json('restore', '--undo');
    expect(everything()).toBe(before);
  });

  it('follows its data directory when that is moved, and not into a copy', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.json('restore', early);
    await site.refuses(['restore', '--undo', '-D', (await site.clone()).pgdata], 'NO_WAY_BACK', 10);

    const moved = await site.beside();
    renameSync(cluster.pgdata, moved.pgdata);
    await site.json('restore', '--undo', '-D', moved.pgdata);
    expect(await (await recover(moved)).value(COUNT)).toBe('20');
  });

  it('is started with its settings in another directory, as on Debian', async () => {
    const site = await Site.pushing();
    const { cluster, sandbox } = site;
    const configFile = join(await sandbox.directory("it's etc"), 'postgresql.conf');
    await cluster.configure({
      port: String(cluster.port),
      data_directory: cluster.pgdata,
      hba_file: join(cluster.pgdata, 'pg_hba.conf'),
    });
    await cluster.stop();
    renameSync(join(cluster.pgdata, 'postgresql.conf'), configFile);
    await startServer(cluster, { logFile: cluster.logFile, configFile });
    const { early } = await stoppedSite(site);

    await site.json('restore', '--start', early);
    await site.json('restore', '--undo', '--start');
    expect(await cluster.value(COUNT)).toBe('20');
  });

  it('is in no backup, and goes with the next validated one', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.restoreInPlace(early);
    await site.json('validate', '--recheck');
    await site.backUp('archive');
    expect(await site.json('check')).toContainEqual(
      expect.objectContaining({
        name: 'kept cluster',
        message: expect.stringMatching(/takes \d+/),
      }),
    );

    const first = (await site.json('show')).at(-1);
    const second = await site.json('backup', '-b', 'incremental');
    expect(second.clusterBytes).toBeLessThan(first.clusterBytes * 1.2);
    expect(existsSync(join(cluster.pgdata, WORK))).toBe(true);
    await site.json('validate');
    expect(Object.keys(snapshot(cluster.pgdata)).filter((path) => path.includes(WORK))).toEqual([]);
  });

  it('gives way to a restored cluster that has been in use', async () => {
    const { site, cluster, early } = await stoppedSite();
    await site.restoreInPlace(early);
    await site.sql(insertRows('t', 101, 101));
    await cluster.stop();

    await site.json('restore', '--recovery-target=immediate');
    await site.json('restore', '--undo');
    expect(await (await recover(cluster)).value(COUNT)).toBe('11');
  });

  it('is not kept with --delta or --discard-old, and the plan says so', async () => {
    const { site, cluster } = await stoppedSite();
    for (const flag of ['--delta', '--discard-old']) {
      expect(await site.start(['restore', '--check', flag]).succeeded()).toMatch(
        /way back: +there is no way back/,
      );
      await site.json('restore', flag);
      await site.refuses(['restore', '--undo'], 'NO_WAY_BACK', 10);
    }
    expect(await (await recover(cluster)).value(COUNT)).toBe('20');
  });

  it.skipIf(!inject('parts').mount)(
    'is kept where PGDATA is a mount point, while there is room for both',
    async () => {
      const site = await Site.pushing();
      const { cluster, sandbox } = site;
      await cluster.stop();
      renameSync(cluster.pgdata, sandbox.path('moved'));
      const disk = await smallDisk(sandbox, 'main/data', 80);
      execFileSync('cp', ['-a', `${sandbox.path('moved')}/.`, disk.path]);
      execFileSync('chown', ['root', sandbox.path('main')]);
      execFileSync('chmod', ['755', sandbox.path('main')]);
      await cluster.start();
      await stoppedSite(site);
      const before = snapshot(cluster.pgdata);

      expect(await site.runAsOwner('restore')).toMatchObject({ code: 0 });
      expect(await site.runAsOwner('restore', '--undo')).toMatchObject({ code: 0 });
      expect(snapshot(cluster.pgdata)).toEqual(before);

      await disk.fill(5_000_000);
      expect((await site.run('restore')).stderr).toMatch(
        /WARNING: there is no way back, since there is no room for both/,
      );
      expect(await (await recover(cluster)).value(COUNT)).toBe('20');
    },
  );

  it('is undone through the API and the fleet command, after a start that has failed', async () => {
    const { site, cluster } = await stoppedSite();
    const fleet = await startFleet(site.sandbox, 'PostgreSQL');
    const broken = site.sandbox.path('broken');
    const startCommand = `test ! -e ${broken} && ${site.sandbox.owner ? `setpriv --reuid ${site.sandbox.owner.uid} ` : ''}${cluster.pgBin}/pg_ctl start -w -l ${cluster.logFile} -o '-p ${cluster.port}'`;
    await fleet.startAgent('one', agentFile(site, 'shop', { startCommand }));
    const conf = readFileSync(join(cluster.pgdata, 'postgresql.conf'));

    writeFileSync(broken, '');
    const request = { confirm: 'shop', start: true };
    const failed = await fleet.finished(
      await fleet.post('shop/restores', { ...request, target: { immediate: true } }),
    );
    expect(failed.error).toMatchObject({ hint: expect.stringContaining('restores with `undo`') });
    rmSync(broken);

    await expect(fleet.post('shop/restores', { undo: true })).rejects.toThrow(
      /CONFIRMATION_REQUIRED/,
    );
    await expect(
      fleet.post('shop/restores', { ...request, undo: true, delta: true }),
    ).rejects.toThrow(/undo does not go with delta/);
    const client = { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token };
    const undo = ['fleet', 'restore', 'shop', '--undo'];
    expect(await site.start([...undo, '--dry-run'], client).succeeded()).toMatch(/^puts back: /m);
    const undone = JSON.parse(
      await site.start([...undo, '--start', '--confirm=shop', '--json'], client).succeeded(),
    );
    expect(stepStates(undone)).toEqual(
      ['plan-undo', 'stop', 'undo', 'start-old'].map((name) => `${name}: succeeded`),
    );
    expect(readFileSync(join(cluster.pgdata, 'postgresql.conf'))).toEqual(conf);
    expect(await cluster.value(COUNT)).toBe('20');

    const { result } = await fleet.run('shop/restores', request);
    expect(result.server).toMatchObject({ state: 'promoted', landing: { timeline: 1 } });
    expect(existsSync(join(cluster.pgdata, WORK))).toBe(true);
    await fleet.run('shop/backups', { mode: 'incremental' });
    await waitFor('the kept cluster to go', () => !existsSync(join(cluster.pgdata, WORK)));
  });
});
