import { appendFile } from 'node:fs/promises';
import { join } from 'node:path';

import pg from 'pg';

import { confLine, quoteCommandWord } from '#postgres/conf/conf-file';
import { logTail, runProgram, startServer, stopServer } from '#postgres/server/pg-ctl';

import { reservePort } from './ports.js';
import type { Sandbox } from './sandbox.js';
import { waitFor } from './wait.js';

export interface ClusterOptions {
  readonly initdb?: readonly string[];
  /** A data directory to copy, which is quicker than initdb. */
  readonly template?: string;
  readonly settings?: Readonly<Record<string, string>>;
}

export type Row = Record<string, unknown>;

export async function initdb(
  sandbox: Sandbox,
  pgBin: string,
  pgdata: string,
  extra: readonly string[] = [],
): Promise<void> {
  const args = [
    '-D',
    pgdata,
    '-U',
    'postgres',
    '--auth=trust',
    '--no-sync',
    '--locale=C',
    '--encoding=UTF8',
  ];
  await runProgram(join(pgBin, 'initdb'), [...args, ...extra], sandbox);
}

/** A real PostgreSQL server on a free loopback port. */
export class Cluster {
  constructor(
    readonly pgBin: string,
    readonly pgdata: string,
    readonly port: number,
    readonly logFile: string,
    readonly arclogPath: string,
  ) {}

  /** Makes and starts a cluster that archives its WAL with cp, all under `name` in the sandbox. */
  static async create(
    sandbox: Sandbox,
    pgBin: string,
    name: string,
    options: ClusterOptions = {},
  ): Promise<Cluster> {
    const home = await sandbox.directory(name);
    const arclogPath = await sandbox.directory(name, 'archive');
    const cluster = new Cluster(
      pgBin,
      join(home, 'data'),
      await reservePort(),
      join(home, 'server.log'),
      arclogPath,
    );

    if (options.template === undefined) {
      await initdb(sandbox, pgBin, cluster.pgdata, options.initdb);
    } else await runProgram('cp', ['-a', options.template, cluster.pgdata], sandbox);

    await cluster.configure({
      listen_addresses: '127.0.0.1',
      unix_socket_directories: '',
      archive_mode: 'on',
      archive_command: `cp %p ${quoteCommandWord(arclogPath)}/%f`,
      ...options.settings,
    });
    await cluster.start();
    return cluster;
  }

  /** The options that connect a PostgreSQL program, or pgmuster, to it. */
  get connectionArgs(): string[] {
    return ['-h', '127.0.0.1', '-p', String(this.port), '-U', 'postgres'];
  }

  /** Adds to postgresql.conf. */
  async configure(settings: Readonly<Record<string, string>>): Promise<void> {
    const lines = Object.entries(settings).map(([name, value]) => `${confLine(name, value)}\n`);
    await appendFile(join(this.pgdata, 'postgresql.conf'), lines.join(''));
  }

  /** A failure has the log in its message, since the file goes with the sandbox. */
  async start(): Promise<void> {
    await startServer(this, this).catch(async (error: Error) => {
      error.message += `\n${await logTail(this.logFile)}`;
      throw error;
    });
  }

  stop(mode: 'fast' | 'immediate' = 'fast'): Promise<void> {
    return stopServer(this, mode);
  }

  async connect(database = 'postgres'): Promise<pg.Client & AsyncDisposable> {
    const client = new pg.Client({
      host: '127.0.0.1',
      port: this.port,
      user: 'postgres',
      database,
      ssl: false,
    });
    client.on('error', () => {});
    await client.connect();
    return Object.assign(client, { [Symbol.asyncDispose]: () => client.end() });
  }

  /** Runs each statement in a transaction of its own, and returns the rows of the last. */
  async sql(statements: string | readonly string[], database?: string): Promise<Row[]> {
    await using client = await this.connect(database);
    let rows: Row[] = [];
    for (const statement of [statements].flat()) ({ rows } = await client.query<Row>(statement));
    return rows;
  }

  /** The first column of the first row, as text. */
  async value(statements: string | readonly string[], database?: string): Promise<string> {
    const [row] = await this.sql(statements, database);
    return String(Object.values(row ?? {})[0]);
  }

  /** The server's time, with microseconds and offset. */
  now(): Promise<string> {
    return this.value('SELECT clock_timestamp()::text');
  }

  async waitUntil(condition: string): Promise<void> {
    await waitFor(condition, async () => (await this.value(`SELECT ${condition}`)) === 'true');
  }
}
