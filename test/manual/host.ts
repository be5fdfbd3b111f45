import {
  chmodSync,
  closeSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { hostname, userInfo } from 'node:os';
import { basename, delimiter, dirname } from 'node:path';

import { inject } from 'vitest';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { testSandbox } from '../support/site.js';

/** The folders that the manual names. On a test's host they lie in the sandbox. */
const FOLDERS = [
  '/backups',
  '/etc/pgmuster',
  '/etc/postgresql',
  '/mnt',
  '/srv',
  '/usr/local/bin',
  '/var/lib/postgresql',
];

export function lacksDebian() {
  return !inject('parts').debianBin;
}

/** Replaces whole words and paths, each at most once, and the longest first. */
export function replaceWords(text: string, words: ReadonlyMap<string, string>) {
  const choices = [...words.keys()].sort((a, b) => b.length - a.length).map(RegExp.escape);
  const pattern = new RegExp(`(?<![\\w/])(?:${choices.join('|')})(?!\\w)`, 'g');
  return text.replaceAll(pattern, (word) => words.get(word)!);
}

/** The manual's database host in a sandbox, with a shell for root and one for the cluster's owner. */
export class Host {
  /** What stands here for each path, name or address of the manual. */
  readonly names = new Map<string, string>();
  /** For every command, as if from a profile. */
  readonly env: NodeJS.ProcessEnv;
  cluster!: Cluster;

  private commands = 0;

  private constructor(readonly sandbox: Sandbox) {
    for (const folder of FOLDERS) this.names.set(folder, sandbox.path(folder));
    this.names.set('/usr/bin/pgmuster', inject('executable'));
    this.env = {
      ...cleanEnvironment(),
      PATH: [sandbox.path('usr/local/bin'), dirname(inject('executable')), process.env.PATH].join(
        delimiter,
      ),
      HOME: sandbox.path('home'),
      PGHOST: sandbox.path('run'),
      PGUSER: 'postgres',
      PG_CLUSTER_CONF_ROOT: sandbox.path('etc/postgresql'),
      PGSYSCONFDIR: sandbox.path('etc/postgresql-common'),
      PGMUSTER_JOBS: '1',
    };
  }

  static async create(sandbox?: Sandbox) {
    const host = new Host(sandbox ?? (await testSandbox()));
    for (const folder of ['etc/postgresql-common', 'var/lib', 'usr/local/bin']) {
      mkdirSync(host.sandbox.path(folder), { recursive: true });
    }
    for (const folder of ['home', 'run', 'shells', 'srv', 'mnt', 'var/lib/postgresql']) {
      chmodSync(await host.sandbox.directory(folder), 0o755);
    }
    return host;
  }

  /** A host on which Debian's package has made and started `15/main`, with a shop's tables in it. */
  static async withShop() {
    const host = await Host.create();
    await host.createCluster();
    await host.cluster.sql('CREATE DATABASE shop');
    await host.sql(
      'CREATE TABLE customers (id int PRIMARY KEY, name text NOT NULL)',
      `CREATE TABLE orders (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, customer int NOT NULL,
         placed_at timestamptz NOT NULL DEFAULT now())`,
      `INSERT INTO customers SELECT n, 'customer ' || n FROM generate_series(1, 2000) AS n`,
    );
    await host.takeOrders(40_000);
    return host;
  }

  /** The same, as "Protect a cluster" leaves it, with BACKUP_PATH and PGDATA set for the owner. */
  static async protected() {
    const host = await Host.withShop();
    await host.sandbox.directory('backups');
    await host.run(`
      export BACKUP_PATH=/backups/main PGDATA=/var/lib/postgresql/15/main
      pgmuster init > /etc/postgresql/15/main/conf.d/pgmuster.conf
      pg_ctlcluster 15 main restart
      pgmuster backup -b full && pgmuster validate`);
    return host;
  }

  /** Runs pg_createcluster, as the installation of Debian's package does. */
  async createCluster(port?: number) {
    const pgBin = inject('parts').debianBin!;
    const version = basename(dirname(pgBin));
    // Debian's tools remove files under /var by a cluster's name, so it must not be a real one's.
    const name = basename(this.sandbox.root).replace('-', '_');
    this.names.set('15 main', `${version} ${name}`);
    this.names.set('PostgreSQL 15', `PostgreSQL ${version}`);
    for (const folder of ['/etc/postgresql', '/var/lib/postgresql']) {
      this.names.set(`${folder}/15/main`, this.sandbox.path(folder, version, name));
    }

    port ??= await reservePort();
    const [pgdata, log] = [this.real('/var/lib/postgresql/15/main'), this.sandbox.path('home/log')];
    this.env.PGPORT = String(port);
    this.cluster = new Cluster(pgBin, pgdata, port, log, '');
    writeFileSync(
      this.sandbox.path('etc/postgresql-common/createcluster.conf'),
      `add_include_dir = 'conf.d'
       listen_addresses = 'localhost'
       external_pid_file = '${this.sandbox.path('run/pid')}'
       autovacuum = off`.replaceAll(/^ +/gm, ''),
    );
    await this.run(
      `pg_createcluster 15 main --start -u ${this.sandbox.owner?.uid ?? userInfo().uid} -p ${port} \\
         -d ${pgdata} -l ${log} -s ${this.env.PGHOST} --locale C.UTF-8 -- -U postgres --auth trust --no-sync`,
      { asRoot: true },
    );
  }

  /** Forgets the variables that the owner has set. */
  logOut() {
    rmSync(this.sandbox.path('shells', 'owner'));
  }

  sql(...statements: string[]) {
    return this.cluster.sql(statements, 'shop');
  }

  takeOrders(count: number) {
    return this.sql(
      `INSERT INTO orders (customer) SELECT n % 2000 + 1 FROM generate_series(1, ${count}) AS n`,
    );
  }

  /** Closes the current segment, as archive_timeout would, and waits until it is archived. */
  async archiveWal() {
    const name = await this.cluster.value('SELECT pg_walfile_name(pg_switch_wal())');
    await this.cluster.waitUntil(`(SELECT last_archived_wal >= '${name}' FROM pg_stat_archiver)`);
  }

  /** The manual's text, with this host's paths and names. */
  real(text: string) {
    return replaceWords(text, this.names);
  }

  /** Starts a command of the manual. A variable that it sets stays set for that user's next command. */
  start(command: string, { asRoot = false } = {}) {
    const variables = this.sandbox.path('shells', asRoot ? 'root' : 'owner');
    const script = `set -ae; [ ! -f ${variables} ] || . ${variables}
      ${this.real(command)}
      status=$?; export -p > ${variables}; exit $status`;

    // A server that the command starts would keep a pipe open, and two pipes would lose the order.
    const file = this.sandbox.path('shells', `output-${++this.commands}`);
    const output = openSync(file, 'a');
    const child = new Child('bash', ['-c', script], {
      ...(asRoot ? {} : this.sandbox.owner),
      cwd: this.env.HOME,
      env: this.env,
      stdio: ['ignore', output, output],
    });
    closeSync(output);

    const inManual = new Map([...this.names].map(([name, real]) => [real, name]));
    for (const name of [hostname(), hostname().split('.')[0]]) inManual.set(name, 'db-1');
    return {
      child: this.sandbox.use(child),
      /** All that it has printed so far, with the manual's paths and names. */
      output: () => replaceWords(readFileSync(file, 'utf8'), inManual),
    };
  }

  /** Runs what a page takes for granted, and gives its output. */
  async run(command: string, options = {}) {
    const { child, output } = this.start(command, options);
    if ((await child.ended).code !== 0) throw new Error(`${command}\nfailed:\n${output()}`);
    return output();
  }
}
