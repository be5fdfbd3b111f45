import {
  appendFileSync,
  existsSync,
  globSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { rpm } from '../../packaging/rpm.js';
import { HOST } from '../../packaging/products.js';
import { AzureServer } from '../../sandbox/azure.js';
import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { S3Server } from '../../sandbox/s3.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import {
  NEXT_VERSION,
  SIZE_LIMIT,
  VERSION,
  buildsIn,
  built,
  diskUsage,
  meanwhile,
  nextRelease,
  pack,
  system,
} from '../support/packages.js';
import {
  createTable,
  expectError,
  insertRows,
  recover,
  rowsOf,
  testSandbox,
} from '../support/site.js';

/** With no Node and no npm to fall back on. */
const BARE = { PATH: '/nonexistent' };

function versionOf(executable: string) {
  return new Child(executable, ['--version'], { env: BARE }).succeeded();
}

describe("the host's .deb, unpacked under another prefix", () => {
  let place: Sandbox;
  let prefix: string;
  let executable: string;
  let program: string;

  beforeAll(async () => {
    place = await Sandbox.create(inject('root'));
    await system('dpkg-deb', '--extract', built('pgmuster_*.deb'), place.path('some where'));
    prefix = place.path('some where', 'usr');
    executable = join(prefix, 'bin/pgmuster');
    program = join(prefix, 'lib/pgmuster/packaged');
  });
  afterAll(() => place[Symbol.asyncDispose]());

  it('takes under 200 MB, with its own Node and no PostgreSQL', async () => {
    expect(await diskUsage(prefix)).toBeLessThan(SIZE_LIMIT);
    expect(await versionOf(executable)).toBe(`pgmuster ${VERSION}\n`);
    expect(globSync('**/{initdb,npm}', { cwd: prefix })).toEqual([]);
  });

  it('holds all that any part of it loads', async () => {
    const parts = globSync(`${program}/dist/bundle/*-*.cjs`);
    expect(parts.length).toBeGreaterThan(100);
    const node = globSync(`${program}/node_modules/node-linux-*/bin/node`)[0];
    const load = 'for (const part of process.argv.slice(1)) require(part); process.exit(0)';
    await new Child(node, ['-e', load, ...parts], { env: BARE }).succeeded();
  });

  it('has each library in the locked version, and names its licence', () => {
    const lock = JSON.parse(readFileSync(join(PACKAGE_ROOT, 'package-lock.json'), 'utf8')).packages;
    const licences = readFileSync(join(prefix, 'share/doc/pgmuster/third-party-licences'), 'utf8');
    const manifests = globSync('**/node_modules/{[!@]*,@*/*}/package.json', { cwd: program });
    expect(manifests).toContain('node_modules/pg/package.json');

    for (const manifest of manifests) {
      const { name, version } = JSON.parse(readFileSync(join(program, manifest), 'utf8'));
      expect(version, name).toBe(lock[dirname(manifest)].version);
      expect(licences).toContain(`==== ${name} ${version} (`);
    }
    for (const name of ['node-linux-', '@aws-sdk/client-s3 ', 'valibot ']) {
      expect(licences).toContain(`==== ${name}`);
    }
  });

  it('says where the API is, also when it is called through a link', async () => {
    symlinkSync(executable, place.path('pg_rman'));
    const outcome = await new Child(place.path('pg_rman'), ['server'], { env: BARE }).ended;
    expectError(outcome, 'INVALID_ARGUMENT', 12);
    expect(outcome.stderr).toContain('pgmuster-server');
  });

  it.for([
    ['S3', S3Server],
    ['Azure', AzureServer],
  ] as const)('archives into %s, backs up, and restores from there', async ([, Store]) => {
    const sandbox = await testSandbox();
    const store = await Store.start(sandbox);
    const cluster = await Cluster.create(sandbox, inject('pgBin'), 'main', {
      template: inject('template'),
      settings: { archive_command: '', fsync: 'off' },
    });
    const env = { ...BARE, ...store.env, BACKUP_PATH: store.address('main') };
    const run = (...args: string[]) =>
      new Child(executable, [...args, '-D', cluster.pgdata], { ...sandbox.owner, env }).succeeded();

    const lines = await run('init');
    expect(lines).toContain(`''${executable}'' archive-push`);
    appendFileSync(join(cluster.pgdata, 'postgresql.conf'), lines);
    await cluster.sql(['SELECT pg_reload_conf()', createTable('t', 1000)]);
    await run('backup', '-b', 'full', ...cluster.connectionArgs);
    await run('validate');
    await cluster.sql(insertRows('t', 1001, 1100));
    const rows = await rowsOf(cluster, 't');
    await run('backup', '-b', 'archive', ...cluster.connectionArgs);

    await cluster.stop('immediate');
    rmSync(cluster.pgdata, { recursive: true });
    await run('restore');
    expect(await rowsOf(await recover(cluster), 't')).toBe(rows);
  });
});

describe('the archive', () => {
  async function unpack(sandbox: Sandbox, pattern: string) {
    const folder = sandbox.path('download');
    mkdirSync(folder);
    await system('tar', '-xf', built(pattern), '-C', folder);
    return join(folder, readdirSync(folder)[0]);
  }

  it('installs under a prefix, and keeps an old build only while it may be in use', async () => {
    const sandbox = await testSandbox();
    const unpacked = await unpack(sandbox, 'pgmuster-[0-9]*.tar.gz');
    expect(await versionOf(join(unpacked, 'bin/pgmuster'))).toBe(`pgmuster ${VERSION}\n`);

    const prefix = sandbox.path('my prefix');
    const [executable, home] = [join(prefix, 'bin/pgmuster'), join(prefix, 'lib/pgmuster')];
    const install = () => system(join(unpacked, 'install'), prefix);
    await install();
    const [first] = buildsIn(home);
    expect(readFileSync(join(prefix, 'lib/systemd/system/pgmuster-agent.service'), 'utf8')).toMatch(
      `\nExecStart="${executable}" agent --config`,
    );
    expect(existsSync(join(prefix, 'share/man/man1/pgmuster-restore.1.gz'))).toBe(true);

    // This command waits to read its input, and so is in use for as long as the test likes.
    const pipe = sandbox.path('waits');
    await system('mkfifo', pipe);
    writeFileSync(
      sandbox.path('wait.cjs'),
      `console.log('in'); require('fs').readFileSync('${pipe}')`,
    );
    const env = { ...BARE, NODE_OPTIONS: `--require=${sandbox.path('wait.cjs')}` };
    const waiting = sandbox.use(new Child(executable, ['backup', '--help'], { env }));
    await waiting.printed(/^in/);
    await meanwhile(
      () => versionOf(executable),
      () => install().then(install),
    );
    expect(buildsIn(home)).toHaveLength(3);
    writeFileSync(pipe, '');
    expect(await waiting.succeeded()).toContain('--backup-mode');

    await install();
    expect(buildsIn(home)).toHaveLength(2);
    expect(buildsIn(home)).not.toContain(first);

    const before = buildsIn(home);
    writeFileSync(join(unpacked, 'lib/pgmuster/packaged/dist/bundle/main.cjs'), 'damaged(');
    await expect(install()).rejects.toThrow('has not been switched to');
    expect(buildsIn(home)).toEqual(before);
    expect(await versionOf(executable)).toBe(`pgmuster ${VERSION}\n`);

    for (const wrong of ['relative', unpacked]) {
      const outcome = await new Child(join(unpacked, 'install'), [wrong]).ended;
      expectError(outcome, 'INVALID_ARGUMENT', 12);
    }

    // Any lower code would tell a recovery that the WAL ends here.
    for (const build of before) rmSync(join(home, build), { recursive: true });
    expectError(await new Child(executable, ['archive-get', 'a', 'b']).ended, 'NOT_BUILT', 126);
  });

  it("of the server refuses a database whose PostgreSQL is not the system's", async () => {
    const sandbox = await testSandbox();
    const unpacked = await unpack(sandbox, 'pgmuster-server-*.tar.gz');
    expect(globSync('**/initdb', { cwd: unpacked })).toEqual([]);

    writeFileSync(join(await sandbox.directory('api', 'database', 'data'), 'PG_VERSION'), '99\n');
    const env = { ...BARE, PGMUSTER_HOME: sandbox.path('api'), PGMUSTER_PORT: '0' };
    const outcome = await new Child(join(unpacked, 'bin/pgmuster-server'), [], { env }).ended;
    expectError(outcome, 'INVALID_SETTINGS', 12);
    expect(outcome.stderr).toContain('of PostgreSQL 99, which is not installed');
  });
});

describe('the .rpm', () => {
  it('of a host installs, upgrades and goes again, in a database and under a prefix of its own', async () => {
    const sandbox = await testSandbox();
    const prefix = sandbox.path('prefix');
    const executable = join(prefix, 'bin/pgmuster');
    // That database is empty, so it knows of no libc.
    const run = (...args: string[]) =>
      system('rpm', '--dbpath', sandbox.path('database'), '--nodeps', ...args);
    const upgrade = (file: string) => run('--upgrade', '--prefix', prefix, file);

    await upgrade(built('pgmuster-[0-9]*.rpm'));
    expect(await versionOf(executable)).toBe(`pgmuster ${VERSION}\n`);
    expect(await run('--verify', '--nouser', '--nogroup', 'pgmuster')).toBe('');
    expect(await diskUsage(prefix)).toBeLessThan(SIZE_LIMIT);

    const next = await pack(sandbox, rpm, nextRelease(sandbox, HOST));
    await meanwhile(
      () => versionOf(executable),
      () => upgrade(next),
    );
    expect(await versionOf(executable)).toBe(`pgmuster ${NEXT_VERSION}\n`);
    expect(buildsIn(join(prefix, 'lib/pgmuster'))).toHaveLength(2);

    await run('--erase', 'pgmuster');
    expect(await system('find', prefix, '-type', 'f')).toBe('');
  });

  it("of the server needs the system's PostgreSQL, and owns its settings but not its data", async () => {
    const sandbox = await testSandbox();
    const query = (what: string) =>
      system('rpm', '--dbpath', sandbox.root, '-qp', what, built('pgmuster-server-*.rpm'));
    expect(await query('--requires')).toContain('postgresql-server >= 13');
    expect(await query('--configfiles')).toBe('/etc/pgmuster/server.env\n');
    const files = await query('--list');
    expect(files).toContain('/usr/lib/systemd/system/pgmuster-server.service\n');
    expect(files).not.toMatch(/^\/var/m);
  });
});

it('builds nothing when a packager is missing, and names it', async () => {
  const sandbox = await testSandbox();
  const args = [join(PACKAGE_ROOT, 'dist/packaging/main.js'), '--output', sandbox.path('out')];
  const build = (format: string) =>
    new Child(process.execPath, [...args, '--format', format], { env: BARE }).ended;

  const outcome = await build('rpm');
  expectError(outcome, 'INVALID_SETTINGS', 1);
  expect(outcome.stderr).toMatch(/rpmbuild is not installed[^]*apt install rpm/);
  expectError(await build('msi'), 'INVALID_ARGUMENT', 1);
  expect(existsSync(sandbox.path('out'))).toBe(false);
});
