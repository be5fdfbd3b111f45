import { existsSync } from 'node:fs';
import { appendFile, readFile, readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';
import { confLine, quoteConfValue } from '#postgres/conf/conf-file';

import { Child, cleanEnvironment } from '../sandbox/child.js';
import { Cluster } from '../sandbox/cluster.js';
import { reservePort } from '../sandbox/ports.js';
import type { Sandbox } from '../sandbox/sandbox.js';

/** Debian 12's own PostgreSQL, the newest that its pgBackRest knows. */
const PG_BIN = process.env.PGMUSTER_BENCH_PG_BIN ?? '/usr/lib/postgresql/15/bin';

export interface Measurement {
  readonly seconds: number;
  /** In user and in kernel mode, by all its threads. */
  readonly processorSeconds: number;
  readonly peakBytes: number;
  readonly output: string;
}

/** The cluster under test, and the means to run programs against it as its owner. */
export class Rig {
  private constructor(
    readonly sandbox: Sandbox,
    readonly cluster: Cluster,
  ) {}

  static async create(sandbox: Sandbox, pgBin = PG_BIN): Promise<Rig> {
    const missing = [join(PG_BIN, 'pgbench'), '/usr/bin/pgbackrest', '/usr/bin/time'].find(
      (path) => !existsSync(path),
    );
    if (missing) {
      throw new Error(`${missing} is missing: apt-get install postgresql-15 pgbackrest time zstd`);
    }

    const cluster = await Cluster.create(sandbox, pgBin, 'cluster', {
      initdb: ['--data-checksums'],
      settings: {
        archive_command: 'true',
        autovacuum: 'off',
        max_wal_size: '8GB',
        unix_socket_directories: sandbox.path('cluster'),
      },
    });
    return new Rig(sandbox, cluster);
  }

  /** At scale 1, about 1.3 GB in 6,900 files. */
  async load(scale: number): Promise<void> {
    await this.run(join(PG_BIN, 'pgbench'), [
      ...this.cluster.connectionArgs,
      '-i',
      '-q',
      '-s',
      String(Math.ceil(40 * scale)),
    ]);
    await this.script(this.cluster, 'workload.sql', ['-v', `rows=${Math.ceil(2_000_000 * scale)}`]);
  }

  churn(cluster = this.cluster): Promise<void> {
    return this.script(cluster, 'churn.sql');
  }

  /** Starts a restored cluster, and waits for the end of its recovery. */
  async recover(pgdata: string, settings: Readonly<Record<string, string>> = {}): Promise<Cluster> {
    const log = this.sandbox.path('work', 'server.log');
    const copy = new Cluster(this.cluster.pgBin, pgdata, await reservePort(), log, '');
    const lines = Object.entries({ ...settings, archive_mode: 'off' }).map(
      ([name, value]) => `${confLine(name, value)}\n`,
    );
    await appendFile(join(pgdata, 'postgresql.auto.conf'), lines.join(''));

    await copy.start();
    await copy.waitUntil('NOT pg_is_in_recovery()');
    return copy;
  }

  /** Lets the archiver finish with the old command, so that each tool starts with no backlog. */
  async archiveWith(command: string): Promise<void> {
    const { cluster } = this;
    await cluster.sql('SELECT pg_switch_wal()');
    await cluster.waitUntil(
      `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
    );
    await this.setArchiveCommand(command);
  }

  async emptyArchive(): Promise<void> {
    const { arclogPath } = this.cluster;
    for (const name of await readdir(arclogPath)) await rm(join(arclogPath, name));
  }

  async setArchiveCommand(command: string): Promise<void> {
    const { cluster } = this;
    await cluster.sql([
      `ALTER SYSTEM SET archive_command = E${quoteConfValue(command)}`,
      'SELECT pg_reload_conf()',
    ]);
    await cluster.waitUntil(`current_setting('archive_command') = E${quoteConfValue(command)}`);
  }

  run(
    program: string,
    args: readonly string[],
    variables: NodeJS.ProcessEnv = {},
  ): Promise<string> {
    const env = { ...cleanEnvironment(), ...variables };
    return new Child(program, args, { ...this.sandbox.owner, env }).succeeded();
  }

  /** Times `work`, after flushing what earlier work left in the page cache. */
  async time<T>(work: () => Promise<T>): Promise<{ seconds: number; result: T }> {
    await this.run('sync', []);
    const start = performance.now();
    const result = await work();
    return { seconds: (performance.now() - start) / 1000, result };
  }

  /** Times a whole process. */
  async measure(
    program: string,
    args: readonly string[],
    variables?: NodeJS.ProcessEnv,
  ): Promise<Measurement> {
    const report = this.sandbox.path('cluster', 'peak-memory');
    const { seconds, result: output } = await this.time(() =>
      this.run('/usr/bin/time', ['-f', '%M %U %S', '-o', report, program, ...args], variables),
    );
    const [peak, user, kernel] = (await readFile(report, 'utf8')).split(' ').map(Number);
    return { seconds, output, processorSeconds: user! + kernel!, peakBytes: peak! * 1024 };
  }

  private async script(
    cluster: Cluster,
    name: string,
    args: readonly string[] = [],
  ): Promise<void> {
    const file = join(PACKAGE_ROOT, 'bench', name);
    const psql = [
      ...cluster.connectionArgs,
      '-X',
      '-q',
      '-v',
      'ON_ERROR_STOP=1',
      ...args,
      '-f',
      file,
    ];
    await new Child(join(PG_BIN, 'psql'), psql).succeeded();
  }
}

export async function sizeOf(
  directory: string,
  names = /./,
): Promise<{ bytes: number; files: number }> {
  const entries = await readdir(directory, { recursive: true, withFileTypes: true });
  const files = entries.filter((entry) => entry.isFile() && names.test(entry.name));
  let bytes = 0;
  for (const { parentPath, name } of files) bytes += (await stat(join(parentPath, name))).size;
  return { bytes, files: files.length };
}
