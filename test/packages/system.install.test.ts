import { appendFileSync, existsSync, readFileSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { lastSetting, readConfTree } from '#postgres/conf/conf-tree';

import { deb } from '../../packaging/deb.js';
import { HOST, SERVER } from '../../packaging/products.js';
import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import {
  NEXT_VERSION,
  SIZE_LIMIT,
  SYSTEM_PATH,
  VERSION,
  built,
  diskUsage,
  meanwhile,
  nextRelease,
  pack,
  system,
} from '../support/packages.js';
import { createTable, insertRows, rowsOf, testSandbox } from '../support/site.js';

const CLUSTER = 'pgmuster_test';

/** What the packages and their services make, and so what this test removes. */
const FOLDERS = ['/etc/pgmuster', '/var/lib/pgmuster', '/var/lib/pgmuster-agent'];

function afterwards(sandbox: Sandbox, cleanUp: () => Promise<unknown>) {
  sandbox.use({ [Symbol.asyncDispose]: () => cleanUp().then(() => {}) });
}

function succeeds(program: string, ...args: string[]) {
  return system(program, ...args).then(
    () => true,
    () => false,
  );
}

/** Refuses a machine that has a pgmuster of its own, and leaves the others as they were. */
async function takeOverSystem(sandbox: Sandbox) {
  if (!process.env.PGMUSTER_MAY_CHANGE_SYSTEM || process.getuid?.() !== 0) {
    throw new Error('this installs packages: run "npm run test:packages -- system" as root');
  }
  const traces = [...FOLDERS, '/usr/bin/pgmuster', '/usr/bin/pgmuster-server'].filter(existsSync);
  if (await succeeds('getent', 'passwd', 'pgmuster')) traces.push('the user pgmuster');
  if (traces.length > 0) throw new Error(`pgmuster is in use here: ${traces.join(', ')}`);

  afterwards(sandbox, async () => {
    await system('dpkg', '--purge', 'pgmuster-server', 'pgmuster');
    for (const folder of FOLDERS) rmSync(folder, { recursive: true, force: true });
    if (await succeeds('getent', 'passwd', 'pgmuster')) await system('userdel', 'pgmuster');
  });
}

function asUser(user: string, command: string[], env = {}) {
  const identity = ['--reuid', user, '--regid', user, '--init-groups'];
  return new Child('setpriv', [...identity, ...command], { env: { PATH: SYSTEM_PATH, ...env } });
}

/** Starts a service with the user, the folder, the variables and the command that its unit names. */
async function startUnit(sandbox: Sandbox, name: string) {
  const unit = readFileSync(`/usr/lib/systemd/system/${name}.service`, 'utf8');
  const field = (key: string) => new RegExp(`^${key}=-?(.*)`, 'm').exec(unit)?.[1];
  const [user, state] = [field('User')!, `/var/lib/${field('StateDirectory')}`];
  if (!existsSync(state)) await system('install', '-d', '-o', user, '-g', user, state);

  const file = field('EnvironmentFile');
  const assignments = [
    `STATE_DIRECTORY=${state}`,
    field('Environment')?.replace('%S', '/var/lib') ?? '',
    ...(file ? readFileSync(file, 'utf8').split('\n') : []),
  ].filter((line) => /^\w+=/.test(line));
  return sandbox.use(asUser(user, ['env', ...assignments, ...field('ExecStart')!.split(' ')]));
}

async function createCluster(sandbox: Sandbox) {
  const pgBin = inject('parts').debianBin!;
  const major = pgBin.split('/').at(-2)!;
  const port = await reservePort();
  const initdb = ['--auth-local=peer', '--auth-host=trust', '--wal-segsize=1', '--no-sync'];
  const options = ['--port', String(port), '--start-conf=manual'];
  await system('pg_createcluster', ...options, major, CLUSTER, '--', ...initdb);
  const confFolder = `/etc/postgresql/${major}/${CLUSTER}`;
  afterwards(sandbox, async () => {
    await system('pg_dropcluster', '--stop', major, CLUSTER);
    rmSync(confFolder, { recursive: true, force: true });
  });

  return {
    cluster: new Cluster(pgBin, `/var/lib/postgresql/${major}/${CLUSTER}`, port, '', ''),
    confFolder,
    control: (action: string) =>
      system('pg_ctlcluster', '--skip-systemctl-redirect', major, CLUSTER, action),
  };
}

async function expectManualAndCompletion() {
  expect(await system('man', '--where', 'pgmuster-restore', 'pgmuster-server')).toMatch(
    /^(\/usr\/share\/man\/man1\/pgmuster-\w+\.1\.gz\n){2}$/,
  );
  const bash = '. /usr/share/bash-completion/completions/pgmuster && complete -p pgmuster';
  expect(await system('bash', '-c', bash)).toContain('_pgmuster');
  const zsh = 'autoload compinit; compinit -Du; print $_comps[pgmuster]';
  expect(await system('zsh', '-fc', zsh)).toBe('_pgmuster\n');
  expect(await system('fish', '-c', 'complete -C "pgmuster rest"')).toMatch(/^restore\t/);
}

it(
  "protects a cluster of Debian's with the .deb files, through an upgrade and past a purge",
  { timeout: 1_200_000 },
  async () => {
    const sandbox = await testSandbox();
    await takeOverSystem(sandbox);
    const nextHost = await pack(sandbox, deb, nextRelease(sandbox, HOST));

    // Install.
    await system('dpkg', '--install', built('pgmuster_*.deb'), built('pgmuster-server_*.deb'));
    const hostSize = () => diskUsage('/usr/lib/pgmuster', '/usr/share/doc/pgmuster');
    expect(await hostSize()).toBeLessThan(SIZE_LIMIT);
    expect(await system('dpkg', '--verify', 'pgmuster', 'pgmuster-server')).toBe('');
    await system('systemd-analyze', 'verify', HOST.unit, SERVER.unit);
    await expectManualAndCompletion();

    // Protect.
    const { cluster, confFolder, control } = await createCluster(sandbox);
    const repository = join(await sandbox.directory('backups'), 'main');
    const env = { BACKUP_PATH: repository, PGDATA: cluster.pgdata, PGPORT: String(cluster.port) };
    const pgmuster = (...args: string[]) =>
      asUser('postgres', ['/usr/bin/pgmuster', ...args], env).succeeded();

    const lines = await pgmuster('init');
    expect(lines).toContain(
      `archive_command = '/usr/bin/pgmuster archive-push -B ${repository} %p'`,
    );
    appendFileSync(join(confFolder, 'conf.d/pgmuster.conf'), lines);
    await control('start');
    await cluster.sql(createTable('orders', 5000));
    await pgmuster('check');
    await pgmuster('backup', '-b', 'full');
    await pgmuster('validate');

    // Rescue a table and restore the cluster, with the system's PostgreSQL.
    await cluster.sql(insertRows('orders', 5001, 6000));
    const [rows, time] = [await rowsOf(cluster, 'orders'), await cluster.now()];
    await cluster.sql('DROP TABLE orders');
    const target = ['--recovery-target-time', time];
    await pgmuster('rescue', '-d', 'postgres', '--table', 'orders', '--into', 'saved', ...target);
    expect(await rowsOf(cluster, 'saved.orders')).toBe(rows);

    await control('stop');
    await pgmuster('restore', ...target, '--recovery-target-action', 'promote');
    const recovery = await readConfTree(join(cluster.pgdata, 'postgresql.auto.conf'));
    const restoreCommand = lastSetting(recovery, 'restore_command')!.value;
    expect(restoreCommand).toMatch(/^\/usr\/bin\/pgmuster archive-get /);
    await control('start');
    await cluster.waitUntil('NOT pg_is_in_recovery()');
    expect(await rowsOf(cluster, 'orders')).toBe(rows);

    // Start the server, and join this host to it.
    appendFileSync('/etc/pgmuster/server.env', `PGMUSTER_PORT=${await reservePort()}\n`);
    let server = await startUnit(sandbox, 'pgmuster-server');
    const [, url] = await server.printed(/^listening on (\S+)\n/m);
    const [, token] = await server.printed(/^admin token .*: (\S+)\n/m);
    expect(readFileSync('/var/lib/pgmuster/database/data/postmaster.opts', 'utf8')).toContain(
      cluster.pgBin,
    );
    const fleet = (...args: string[]) =>
      asUser('postgres', ['/usr/bin/pgmuster', 'fleet', ...args], {
        PGMUSTER_URL: url,
        PGMUSTER_TOKEN: token,
      }).succeeded();
    const invitation = (await fleet('invite')).trim().split(' ').slice(1);
    await system(
      '/usr/bin/pgmuster',
      ...invitation,
      '-D',
      cluster.pgdata,
      '--cluster-name',
      'shop',
    );
    let agent = await startUnit(sandbox, 'pgmuster-agent');
    await waitFor('the agent', async () => (await fleet('status')).includes('shop'));

    // Upgrade, while the cluster archives and something calls restore_command.
    const fetched = join(await sandbox.directory('fetched'), 'file');
    const getHistory = restoreCommand.replace('%f', '00000002.history').replace('%p', fetched);
    const archived = () =>
      cluster.value('SELECT archived_count FROM pg_stat_archiver').then(Number);
    let id = 10_000;
    const load = async () => {
      await cluster.sql([insertRows('orders', ++id, id), 'SELECT pg_switch_wal()']);
      await asUser('postgres', ['sh', '-c', getHistory]).succeeded();
    };
    const archivesWith = async (version: string) => {
      const before = await archived();
      await waitFor('more WAL to be archived', async () => (await archived()) > before + 1);
      expect(await pgmuster('--version')).toBe(`pgmuster ${version}\n`);
    };
    await meanwhile(load, async () => {
      await archivesWith(VERSION);
      // To dpkg, the server's own version once more is an upgrade like any other.
      await system('dpkg', '--unpack', built('pgmuster-server_*.deb'), nextHost);
      await archivesWith(VERSION);
      await system('dpkg', '--configure', 'pgmuster-server', 'pgmuster');
      await archivesWith(NEXT_VERSION);
    });
    expect(await cluster.value('SELECT failed_count FROM pg_stat_archiver')).toBe('0');
    expect(await hostSize()).toBeLessThan(SIZE_LIMIT);

    // The old server and agent still find the parts that they have not loaded yet.
    await fleet('backup', 'shop', '-b', 'full');
    expect(await fleet('agents')).toContain(` ${VERSION} `);
    const headers = { authorization: `Bearer ${token}` };
    const script = /src="(\/assets\/[^"]+)"/.exec(await (await fetch(url)).text())![1];
    for (const page of [script, '/docs', '/docs/swagger-ui-bundle.js', '/queues']) {
      expect((await fetch(url + page, { headers })).status, page).toBe(200);
    }

    // The new ones go on with the same data.
    await agent.kill('SIGTERM');
    await server.kill('SIGTERM');
    server = await startUnit(sandbox, 'pgmuster-server');
    await server.printed(/^listening on/m);
    agent = await startUnit(sandbox, 'pgmuster-agent');
    await waitFor('the new agent', async () => (await fleet('agents')).includes(NEXT_VERSION));
    expect(await fleet('workflows')).toMatch(/backup +shop +succeeded/);
    await fleet('drill', 'shop');
    await agent.kill('SIGTERM');
    await server.kill('SIGTERM');

    // The WAL from the time of the upgrade is whole: the first backup replays through it.
    const lastRows = await rowsOf(cluster, 'orders');
    await control('stop');
    const backups = JSON.parse(await pgmuster('show', '--json'));
    await pgmuster('restore', '--from-backup', backups.at(-1).id);
    await control('start');
    await cluster.waitUntil('NOT pg_is_in_recovery()');
    expect(await rowsOf(cluster, 'orders')).toBe(lastRows);
    await control('stop');

    // Purge.
    const data = () =>
      [repository, '/var/lib/pgmuster', '/var/lib/pgmuster-agent'].map((folder) =>
        readdirSync(folder, { recursive: true }),
      );
    const before = data();
    const purge = await new Child('dpkg', ['--purge', 'pgmuster-server', 'pgmuster'], {
      env: { PATH: SYSTEM_PATH },
    }).ended;
    expect(purge.code).toBe(0);
    expect(purge.stderr).toContain(`${confFolder}/conf.d/pgmuster.conf still calls pgmuster`);
    expect(data()).toEqual(before);
    expect(readdirSync('/etc/pgmuster')).toEqual(['agent.key', 'agent.yaml']);
    expect(['/usr/lib/pgmuster', '/usr/lib/pgmuster-server'].filter(existsSync)).toEqual([]);
  },
);
