import { execFile, execFileSync } from 'node:child_process';
import { appendFileSync, readFileSync, readdirSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';

import { expect, inject, onTestFinished } from 'vitest';

import type { BackupSummary } from '#catalog/backup-summary';
import { confLine } from '#postgres/conf/conf-file';

import { Child } from '../../sandbox/child.js';
import { Cluster, type ClusterOptions } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';

/** Unless `initdb` or `pgBin` is set, clusters share one system identifier and have one database. */
export interface SiteOptions extends ClusterOptions {
  pgBin?: string;
  name?: string;
  repository?: string;
  sandbox?: Sandbox;
  /** For every command. */
  env?: Record<string, string>;
  init?: string[];
}

/** Nothing but the test writes to the data files, and little WAL makes a segment. */
const QUIET = {
  fsync: 'off',
  autovacuum: 'off',
  bgwriter_lru_maxpages: '0',
  shared_buffers: '32MB',
  max_prepared_transactions: '2',
};

/** A sandbox that lasts as long as the current test. */
export async function testSandbox() {
  const sandbox = await Sandbox.create(inject('root'));
  onTestFinished(() => sandbox[Symbol.asyncDispose]());
  return sandbox;
}

let copies = 0;

/** A running cluster with its repository, driven through the real command line. */
export class Site {
  constructor(
    readonly sandbox: Sandbox,
    readonly cluster: Cluster,
    readonly repository: string,
    private readonly variables = {},
  ) {}

  static async create(options: SiteOptions = {}) {
    const sandbox = options.sandbox ?? (await testSandbox());
    const name = options.name ?? 'main';
    const cluster = await Cluster.create(sandbox, options.pgBin ?? inject('pgBin'), name, {
      initdb: ['--wal-segsize=1', ...(options.initdb ?? [])],
      template: (options.initdb ?? options.pgBin) ? undefined : inject('template'),
      settings: { ...QUIET, ...options.settings },
    });

    const site = new Site(
      sandbox,
      cluster,
      options.repository ?? sandbox.path(name, 'repository'),
      options.env,
    );
    await site
      .start([
        'init',
        ...(options.init ?? []),
        ...(/^(true|false)$/.test(options.settings?.archive_command ?? '')
          ? ['-A', cluster.arclogPath]
          : []),
      ])
      .succeeded();
    return site;
  }

  /** A site whose server archives with archive-push, and that has no archive directory. */
  static async pushing(options: SiteOptions = {}) {
    const sandbox = options.sandbox ?? (await testSandbox());
    const repository = sandbox.path('main', 'repository');
    const archive_command = `${inject('executable')} archive-push -B ${repository} %p`;
    return Site.create({ ...options, sandbox, settings: { ...options.settings, archive_command } });
  }

  get env() {
    const { pgdata, port } = this.cluster;
    return {
      PATH: `${this.cluster.pgBin}${delimiter}${process.env.PATH}`,
      BACKUP_PATH: this.repository,
      PGDATA: pgdata,
      PGHOST: '127.0.0.1',
      PGPORT: String(port),
      PGUSER: 'postgres',
      // A second thread costs a small cluster more than it gives. Agents and --jobs use more.
      PGMUSTER_JOBS: '1',
      ...this.variables,
    };
  }

  sql(...statements: string[]) {
    return this.cluster.sql(statements);
  }

  start(args: string[], env = {}) {
    return this.sandbox.use(Child.pgmuster(args, { ...this.env, ...env }));
  }

  run(...args: string[]) {
    return this.start(args).ended;
  }

  async json(...args: string[]) {
    return JSON.parse(await this.start([...args, '--json']).succeeded());
  }

  /** Runs a command that must fail with a clear error, and returns what it printed. */
  async refuses(args: string[], code: string, exitCode: number, env = {}) {
    const outcome = await this.start(args, env).ended;
    expectError(outcome, code, exitCode);
    return outcome.stderr;
  }

  /** Takes a backup and validates it. */
  async backUp(mode: string, ...args: string[]): Promise<BackupSummary> {
    const { id } = await this.json('backup', '-b', mode, ...args);
    const [backup] = await this.json('validate', id);
    expect(backup.status).toBe('OK');
    return backup;
  }

  /** The statuses of the backups, oldest first. */
  async statuses() {
    return (await this.json('show', '-a')).map(({ status }) => status).reverse();
  }

  /** The files of a backup in the repository, as [packs, manifest]. */
  filesOf({ id }: { id: string }): [string[], string] {
    const folder = join(this.repository, 'backups', id);
    const packs = readdirSync(folder).filter((name) => name.endsWith('.pack'));
    return [packs.map((name) => join(folder, name)), join(folder, 'manifest')];
  }

  storedSegment(name: string) {
    return join(this.repository, 'wal', name.slice(0, 16), name);
  }

  /** Closes the current segment and waits until it is archived. Returns its name. */
  async archiveWal() {
    const name = await this.cluster.value([
      'SELECT txid_current()',
      'SELECT pg_walfile_name(pg_switch_wal())',
    ]);
    await this.cluster.waitUntil(
      `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
    );
    return name;
  }

  /** A place for another server, beside the original. */
  async beside() {
    const { pgBin, arclogPath } = this.cluster;
    const home = await this.sandbox.directory(`copy-${++copies}`);
    return new Cluster(
      pgBin,
      join(home, 'data'),
      await reservePort(),
      join(home, 'server.log'),
      arclogPath,
    );
  }

  /** Copies the data directory by other means than a backup, with archiving off. */
  async clone() {
    const clone = await this.beside();
    execFileSync('cp', ['-a', this.cluster.pgdata, clone.pgdata]);
    rmSync(join(clone.pgdata, 'postmaster.pid'), { force: true });
    await clone.configure({ archive_mode: 'off' });
    return clone;
  }

  /** Restores beside the original, without starting the copy. */
  async restoreFiles(...args: string[]) {
    const copy = await this.beside();
    await this.start([
      'restore',
      '-D',
      copy.pgdata,
      '--recovery-target-action=promote',
      ...args,
    ]).succeeded();
    await copy.configure({ archive_mode: 'off' });
    return copy;
  }

  async restoreCopy(...args: string[]) {
    return recover(await this.restoreFiles(...args));
  }

  /** Restores a copy to the end of one backup. */
  restoreBackup({ id }: { id: string }, ...args: string[]) {
    return this.restoreCopy('--from-backup', id, '--recovery-target=immediate', ...args);
  }

  /** Makes a streaming standby from the newest backup. */
  async standby(...args: string[]) {
    const standby = await this.beside();
    const conninfo = `host=127.0.0.1 port=${this.cluster.port} user=postgres`;
    await this.start([
      'restore',
      '-D',
      standby.pgdata,
      '--standby',
      '--primary-conninfo',
      conninfo,
      ...args,
    ]).succeeded();
    await standby.start();
    return standby;
  }

  /** Runs a command as the cluster's owner, who can do less than root. */
  async runAsOwner(...args: string[]) {
    const env = { ...process.env, ...this.env, NODE_COMPILE_CACHE: undefined };
    const options = { ...this.sandbox.owner, env, cwd: '/' };
    return promisify(execFile)(inject('executable'), args, options).then(
      (output) => ({ ...output, code: 0 }),
      (failure) => failure,
    );
  }

  /** The same repository, with another server as the cluster. */
  on(cluster: Cluster) {
    return new Site(this.sandbox, cluster, this.repository, this.variables);
  }

  async restoreInPlace(...args: string[]) {
    await this.cluster.stop('immediate');
    const outcome = await this.run('restore', '--recovery-target-action=promote', ...args);
    expect(outcome, outcome.stderr).toMatchObject({ code: 0 });
    await recover(this.cluster);
    return outcome;
  }

  /** Has a restored cluster fetch its WAL with archive-get, wherever this checkout lies. */
  async fetchWithArchiveGet(copy: Cluster, variables = '') {
    const placed = readdirSync(join(copy.pgdata, 'pg_wal')).filter((name) => name.length === 24);
    for (const name of placed) rmSync(join(copy.pgdata, 'pg_wal', name));
    const command = `${variables} ${inject('executable')} archive-get -B ${this.repository} %f %p`;
    appendFileSync(
      join(copy.pgdata, 'pg_rman_recovery.conf'),
      `${confLine('restore_command', command)}\n`,
    );
  }

  /** Loses the server, its data directory and its archive directory. */
  async destroy() {
    await this.cluster.stop('immediate');
    rmSync(this.cluster.pgdata, { recursive: true });
    this.emptyArchive();
  }

  emptyArchive() {
    for (const name of readdirSync(this.cluster.arclogPath)) {
      rmSync(join(this.cluster.arclogPath, name));
    }
  }

  /** Expects a backup, before any replay, to hold every byte of a quiet table's forks. */
  async expectSamePages(copy: Cluster, table: string, database?: string) {
    const path = await this.cluster.value(`SELECT pg_relation_filepath('${table}')`, database);
    const [folder, name] = [join(path, '..'), path.split('/').at(-1)];
    const forks = (root: string) =>
      readdirSync(join(root, folder)).filter((file) => new RegExp(`^${name}($|[_.])`).test(file));

    expect(forks(copy.pgdata)).toEqual(forks(this.cluster.pgdata));
    for (const fork of forks(copy.pgdata)) {
      const [restored, original] = [copy, this.cluster].map(({ pgdata }) =>
        readFileSync(join(pgdata, folder, fork)),
      );
      expect(restored.equals(original), `${folder}/${fork} is the same`).toBe(true);
    }
  }
}

/** Starts a restored cluster and waits until it takes writes. */
export async function recover(cluster: Cluster) {
  await cluster.start();
  await cluster.waitUntil('NOT pg_is_in_recovery()');
  return cluster;
}

export function expectError(
  outcome: { code: number | null; stderr: string },
  code: string,
  exitCode: number,
) {
  expect(outcome.stderr).toMatch(
    new RegExp(`^ERROR: [^]* \\[${code}\\]\\n(DETAIL: [^]*\\n)?HINT: .+`, 'm'),
  );
  expect(outcome.stderr).not.toMatch(/^\s+at .*:\d+/m);
  expect(outcome.code).toBe(exitCode);
}

/** A digest of every row of a table. */
export function rowsOf(cluster: Cluster, table: string, database?: string) {
  const digest = `coalesce(sum(hashtextextended(r::text, 0)::numeric), 0)`;
  return cluster.value(`SELECT count(*) || ' rows, ' || ${digest} FROM ${table} AS r`, database);
}

export function createTable(name: string, rows: number, clauses = '') {
  return `CREATE TABLE ${name} (id int PRIMARY KEY, note text) ${clauses}; ${insertRows(name, 1, rows)}`;
}

export function insertRows(table: string, from: number, to: number) {
  return `INSERT INTO ${table} SELECT n, md5(n::text) FROM generate_series(${from}, ${to}) AS n`;
}

/** Checks every B-tree against its table, and every table's pages. Returns how many it checked. */
export async function amcheck(cluster: Cluster) {
  await cluster.sql('CREATE EXTENSION IF NOT EXISTS amcheck');
  const indexes = await cluster.sql(
    `SELECT bt_index_parent_check(c.oid, true) FROM pg_class c JOIN pg_am a ON a.oid = c.relam WHERE amname = 'btree' AND relkind = 'i'`,
  );
  expect(
    await cluster.sql(
      `SELECT relname, v.* FROM pg_class c, verify_heapam(c.oid) v WHERE relkind = 'r'`,
    ),
  ).toEqual([]);
  return indexes.length;
}
