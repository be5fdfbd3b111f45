import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists, type Owner } from '#common/files';
import { isProcessAlive } from '#common/processes';
import { quoteShellWord } from '#postgres/conf/conf-file';
import { logTail } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import { Child } from '../sandbox/child.js';
import { Cluster } from '../sandbox/cluster.js';
import { waitFor } from '../sandbox/wait.js';
import type { Build } from './full-builds.js';
import { Finding } from './verdicts.js';

/** What the servers of one life have in common. */
export interface Surroundings {
  readonly arclogPath: string;
  readonly owner: Owner | undefined;
  readonly logFile: string;
  /** Asked at each start, since the clock may have jumped. */
  environment(): NodeJS.ProcessEnv;
  /** In a remote life this takes the archiver's place. It waits until the repository has all WAL. */
  readonly awaitStream?: (mayFail: boolean) => Promise<boolean>;
}

/** A cluster from its initdb to its pg_upgrade. The first of a life has the number 1. */
export interface Generation extends Build {
  readonly number: number;
}

/** The server of one host, whose files all lie in `home`. */
export class Server extends Cluster {
  constructor(
    private readonly surroundings: Surroundings,
    readonly home: string,
    port: number,
    readonly generation: Generation,
  ) {
    const { logFile, arclogPath } = surroundings;
    super(generation.pgBin, join(home, 'data'), port, logFile, arclogPath);
  }

  /** `settings` hold for this run only. */
  override async start(settings: Readonly<Record<string, string>> = {}): Promise<void> {
    const options = Object.entries({ port: this.port, ...settings }).map(
      ([name, value]) => `-c ${quoteShellWord(`${name}=${value}`)}`,
    );
    const { code } = await new Child(
      join(this.pgBin, 'pg_ctl'),
      [
        'start',
        '--wait',
        '-t',
        '300',
        '-D',
        this.pgdata,
        '-l',
        this.logFile,
        '-o',
        options.join(' '),
      ],
      { ...this.surroundings.owner, env: this.surroundings.environment() },
    ).ended;
    if (code !== 0) throw new Finding('the server does not start', await this.lastWords());
  }

  lastWords(): Promise<string> {
    return logTail(this.logFile, 15);
  }

  /** Waits until the recovery has ended, and lets it go on where it pauses. */
  async opened(): Promise<void> {
    const resume = `SELECT CASE WHEN NOT pg_is_in_recovery() THEN 'open'
                                WHEN pg_is_wal_replay_paused() THEN pg_wal_replay_resume()::text END`;
    await waitFor('the recovery', async () => {
      if (!(await runningPostmaster(this.pgdata))) {
        throw new Finding('the recovery fails', await this.lastWords());
      }
      return (await this.value(resume).catch(() => '')) === 'open';
    });
  }

  /** SIGKILL for the server and all that it has started. */
  async kill(): Promise<void> {
    const doomed = [(await runningPostmaster(this.pgdata))!.pid];
    for (const pid of doomed) {
      signal(pid, 'SIGSTOP');
      const { stdout } = await new Child('pgrep', ['-P', String(pid)]).ended;
      doomed.push(...stdout.split('\n').filter(Boolean).map(Number));
    }
    for (const pid of doomed) signal(pid, 'SIGKILL');
    await waitFor('the server to die', () => doomed.every((pid) => !isProcessAlive(pid)));
    await this.forgetProcess();
  }

  /** The next server would take its predecessor's zombie for a rival. */
  async forgetProcess(): Promise<void> {
    const pidFile = join(this.pgdata, 'postmaster.pid');
    const text = await ifExists(readFile(pidFile, 'utf8'));
    if (text === undefined) return;
    await writeFile(pidFile, text.replace(/^\d+/, '999999999'), { flush: true });
  }

  /** Has the server archive all its WAL. With `mayFail`, gives up when its archiver fails. */
  async archiveAll(mayFail = false): Promise<boolean> {
    await this.sql('SELECT pg_switch_wal()');
    return this.archiveBacklog(mayFail);
  }

  async archiveBacklog(mayFail = false): Promise<boolean> {
    if (this.surroundings.awaitStream) return this.surroundings.awaitStream(mayFail);
    await using client = await this.connect();
    const ask = async (sql: string): Promise<string> =>
      (await client.query<{ count: string }>(sql)).rows[0]!.count;
    const failures = 'SELECT failed_count AS count FROM pg_stat_archiver';
    const waiting = `SELECT count(*) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready'`;

    const before = await ask(failures);
    const outcome = await waitFor('the archiver', async () => {
      if ((await ask(waiting)) === '0') return 'done';
      if (mayFail && (await ask(failures)) !== before) return 'failed';
      // After failures the archiver sleeps for a minute, unless something wakes it.
      await client.query('SELECT pg_reload_conf()');
      return undefined;
    }).catch(async () => {
      throw new Finding('the archiver is stuck', await this.lastWords());
    });
    return outcome === 'done';
  }
}

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended by itself.
  }
}
