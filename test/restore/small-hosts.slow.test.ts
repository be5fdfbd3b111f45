import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { startEmbeddedDatabase } from '#api/database/embedded-database';
import { MIB } from '#common/units';
import { clearDrill } from '#engine/drill/scratch';
import { findServer } from '#postgres/server/postmaster';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { smallDisk } from '../../sandbox/faults.js';
import { waitFor } from '../../sandbox/wait.js';
import { Site, createTable, expectError, recover, rowsOf, testSandbox } from '../support/site.js';

const CONTAINER = ['unshare', '--pid', '--fork', '--mount-proc'];
const hasNamespaces = spawnSync('unshare', [...CONTAINER.slice(1), '--ipc', 'true']).status === 0;

/** Runs pgmuster through a program that limits it. */
function runThrough(site: Site, [program, ...words]: string[], args: string[], options = {}) {
  const env = { ...cleanEnvironment(), ...site.env, NODE_COMPILE_CACHE: undefined };
  return new Child(program, [...words, inject('executable'), ...args], { env, ...options });
}

function withPid(text: string, pid: number | undefined) {
  return text.replace(/^\d+/, String(pid));
}

describe.skipIf(!hasNamespaces)('a restore in another container', () => {
  it('refuses a server that runs or may run, and passes one that has crashed', async () => {
    const site = await Site.pushing();
    const { cluster, sandbox } = site;
    const pidFile = join(cluster.pgdata, 'postmaster.pid');
    await site.backUp('full');
    const restore = (...apart: string[]) =>
      runThrough(site, [...CONTAINER, ...apart], ['restore']).ended;
    const refused = async (message: string, ...apart: string[]) => {
      const outcome = await restore(...apart);
      expectError(outcome, 'SERVER_RUNNING', 25);
      expect(outcome.stderr).toContain(message);
    };

    await refused('a server is running');
    await refused(`remove "${pidFile}"`, '--ipc');

    await cluster.stop();
    await cluster.configure({ unix_socket_directories: await sandbox.directory('run') });
    await cluster.start();
    await refused('a server is running', '--ipc', '--net');

    process.kill((await findServer(cluster.pgdata))!.pid, 'SIGKILL');
    await waitFor(
      'its children',
      async () => (await findServer(cluster.pgdata))?.presence === 'gone',
    );
    expect(await restore('--ipc', '--net')).toMatchObject({ code: 0 });
  });
});

describe('a stale postmaster.pid', () => {
  it('gets neither the program that has its id signalled, nor the server that it was copied from', async () => {
    const site = await Site.create();
    const bystander = site.sandbox.use(new Child('sleep', ['600'], site.sandbox.owner));
    const text = readFileSync(join(site.cluster.pgdata, 'postmaster.pid'), 'utf8');

    for (const stale of [text, withPid(text, bystander.process.pid)]) {
      const clone = await site.clone();
      writeFileSync(join(clone.pgdata, 'postmaster.pid'), stale);
      await clone.stop('immediate');
      await clone.start();
      await clone.stop('immediate');
      writeFileSync(join(clone.pgdata, 'postmaster.pid'), stale);
      await clearDrill(clone.pgdata);
    }
    expect(bystander.running).toBe(true);
    expect(await site.cluster.value('SELECT 1')).toBe('1');
  });

  it("does not keep the API's database from starting", async () => {
    const sandbox = await testSandbox();
    const home = await sandbox.directory('api');
    const pidFile = join(home, 'database', 'data', 'postmaster.pid');
    const first = await startEmbeddedDatabase(home);
    const text = readFileSync(pidFile, 'utf8');
    await first[Symbol.asyncDispose]();

    for (const user of [undefined, sandbox.owner]) {
      const bystander = sandbox.use(new Child('sleep', ['600'], user));
      writeFileSync(pidFile, withPid(text, bystander.process.pid));
      await using database = await startEmbeddedDatabase(home);
      expect(await database.openQueue()).toContain('/queue');
      expect(bystander.running).toBe(true);
    }
  });
});

describe('a small host', () => {
  it('backs up and restores many small files with fewer open files than a batch has', async () => {
    const site = await Site.pushing();
    const folder = await site.sandbox.directory('main', 'data', 'many');
    const fill = (text: string) => {
      for (let i = 0; i < 600; i++) writeFileSync(join(folder, `f${i}`), text + i, { mode: 0o444 });
    };
    const run = (...args: string[]) =>
      runThrough(site, ['prlimit', '--nofile=150:150'], [...args, '--jobs=3']).succeeded();

    for (const mode of ['full', 'incremental']) {
      fill(mode);
      await run('backup', '-b', mode);
      await run('validate');
    }
    const { pgdata } = await site.beside();
    await run('restore', '-D', pgdata);
    execFileSync('diff', ['-r', folder, join(pgdata, 'many')]);
    expect(statSync(join(pgdata, 'many', 'f0')).mode & 0o200).toBe(0);
  });

  it.skipIf(process.getuid?.() !== 0)('works for a uid without a name or a home', async () => {
    const site = await Site.pushing();
    const { cluster, sandbox } = site;
    await site.sql(createTable('t', 10));
    await cluster.stop();
    const user = { uid: 1_000_650_000, gid: 1_000_650_000 };
    execFileSync('chown', ['-R', `${user.uid}:${user.gid}`, sandbox.path('main')]);
    await cluster.start();
    const scratch = `--scratch=${sandbox.path('main')}`;
    const run = (...args: string[]) =>
      runThrough(site, ['env', '-u', 'HOME', '-u', 'PGUSER', 'TMPDIR=/'], args, user).succeeded();

    await run('backup', '-b', 'full');
    await run('validate');
    await run('drill', scratch);
    await run('rescue', '-d', 'postgres', '--table=t', '--into=rescued', scratch);
    await site.archiveWal();
    await cluster.stop();
    await run('restore', '--start');
    expect(await cluster.value('SELECT count(*) FROM rescued.t')).toBe('10');
  });

  it.skipIf(!inject('parts').mount)('leaves a recovery the room on its pg_wal volume', async () => {
    const site = await Site.pushing({ settings: { max_wal_size: '2MB', min_wal_size: '2MB' } });
    await site.backUp('full');
    for (let i = 0; i < 40; i++) {
      await site.sql(createTable(`t${i}`, 10), 'CHECKPOINT', 'SELECT pg_switch_wal()');
    }
    await site.archiveWal();
    const copy = await site.restoreFiles();
    await site.fetchWithArchiveGet(copy);

    // What a restore from a bucket has left in the spool fills the volume to its last byte.
    const disk = await smallDisk(site.sandbox, 'wal', 24);
    const wal = join(disk.path, 'wal');
    execFileSync('mv', [join(copy.pgdata, 'pg_wal'), wal]);
    symlinkSync(wal, join(copy.pgdata, 'pg_wal'));
    const spool = await site.sandbox.directory('wal', 'wal', 'pgmuster_spool');
    const left = join(spool, `${'F'.repeat(24)}.stored`);
    writeFileSync(left, Buffer.alloc(20 * MIB));
    await disk.fill();

    await recover(copy);
    expect(await rowsOf(copy, 't39')).toBe(await rowsOf(site.cluster, 't39'));
    expect(existsSync(left)).toBe(false);
    await copy.stop('immediate');
  });
});
