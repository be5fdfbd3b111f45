import { appendFile, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { isProcessAlive } from '#common/processes';
import { runningPostmaster } from '#postgres/server/postmaster';

import { Child, cleanEnvironment } from '../sandbox/child.js';
import { Cluster } from '../sandbox/cluster.js';
import { smallDisk, type SmallDisk } from '../sandbox/faults.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { waitFor } from '../sandbox/wait.js';
import type { Dice } from './dice.js';
import { Finding, type Result } from './verdicts.js';

/** What all lives of a campaign share. */
export interface Venue {
  readonly pgBin: string;
  readonly executable: string;
  readonly canMount: boolean;
  readonly trace: (line: string) => void;
  readonly count: (event: string) => void;
}

/** How one life's cluster and repository are set up. */
export interface Traits {
  readonly checksums: boolean;
  readonly summaries: boolean;
  readonly pushes: boolean;
  readonly encrypted: boolean;
  /** Tablespaces are made in directories of their own, which rules out copies beside the cluster. */
  readonly linksTablespaces: boolean;
}

export function chooseTraits(dice: Dice): Traits {
  return {
    checksums: dice.chance(60),
    summaries: dice.chance(40),
    pushes: dice.chance(40),
    encrypted: dice.chance(25),
    linksTablespaces: dice.chance(35),
  };
}

/** One cluster with its repository, and the means to run pgmuster on them as their owner. */
export class Stage {
  private constructor(
    readonly sandbox: Sandbox,
    readonly venue: Venue,
    readonly traits: Traits,
    readonly cluster: Cluster,
    readonly repository: string,
    readonly disk: SmallDisk | undefined,
  ) {}

  static async create(sandbox: Sandbox, venue: Venue, traits: Traits): Promise<Stage> {
    const disk = venue.canMount ? await smallDisk(sandbox, 'disk', 400) : undefined;
    const repository = await sandbox.directory('disk', 'repository');
    const made = await Cluster.create(sandbox, venue.pgBin, 'host', {
      initdb: ['--wal-segsize=1', ...(traits.checksums ? ['--data-checksums'] : [])],
      settings: {
        archive_mode: 'off',
        fsync: 'off',
        shared_buffers: '2MB',
        max_wal_size: '16MB',
        min_wal_size: '4MB',
        autovacuum_naptime: '5s',
        max_prepared_transactions: '2',
        allow_in_place_tablespaces: 'on',
        summarize_wal: traits.summaries ? 'on' : 'off',
      },
    });
    await made.sql(['ALTER DATABASE template1 IS_TEMPLATE false', 'DROP DATABASE template1']);
    await made.stop();

    const archive = await sandbox.directory('archive');
    const cluster = new Cluster(made.pgBin, made.pgdata, made.port, sandbox.path('log'), archive);
    const stage = new Stage(sandbox, venue, traits, cluster, repository, disk);
    await stage.setUpArchiving();
    await cluster.start();
    return stage;
  }

  get passphraseFile(): string {
    return this.sandbox.path('passphrase');
  }

  /** Runs a command to its end. An error must have a code and a hint, and must not be a bug's. */
  async run(args: readonly string[], env: NodeJS.ProcessEnv = {}): Promise<Result> {
    const { cluster, sandbox, venue } = this;
    await using child = new Child(venue.executable, [...args, '--json'], {
      ...sandbox.owner,
      env: {
        ...cleanEnvironment(),
        BACKUP_PATH: this.repository,
        PGDATA: cluster.pgdata,
        PGHOST: '127.0.0.1',
        PGPORT: String(cluster.port),
        PGUSER: 'postgres',
        ...(this.traits.encrypted && { PGMUSTER_PASSPHRASE_FILE: this.passphraseFile }),
        ...env,
      },
    });
    await waitFor(`"${args.join(' ')}" to end`, () => !child.running);

    const { code, stdout, stderr } = await child.ended;
    const fault = /^sabotaged: .*/m.exec(stderr)?.[0];
    const error = /^ERROR: [^]*? \[(\w+)\]\n(DETAIL: [^]*\n)?HINT: ./m.exec(stderr)?.[1];
    const outcome = code === 0 ? 'done' : code === null && fault ? 'killed' : error;
    const result = { command: args.join(' '), outcome: outcome ?? `exit ${code}`, stdout, stderr };
    venue.trace(`${result.command}: ${result.outcome}${fault ? ` (${fault})` : ''}`);

    if (outcome === undefined || outcome === 'INTERNAL_ERROR') {
      throw new Finding('a failure is not a clear error', result);
    }
    return { ...result, sabotaged: fault !== undefined };
  }

  /** SIGKILL for the server and all that it has started, as if its host had lost power. */
  async killServer(): Promise<void> {
    const doomed = [(await runningPostmaster(this.cluster.pgdata))!.pid];
    for (const pid of doomed) {
      signal(pid, 'SIGSTOP');
      const { stdout } = await new Child('pgrep', ['-P', String(pid)]).ended;
      doomed.push(...stdout.split('\n').filter(Boolean).map(Number));
    }
    for (const pid of doomed) signal(pid, 'SIGKILL');
    await waitFor('the server to die', () => doomed.every((pid) => !isProcessAlive(pid)));

    // The server would take its predecessor's zombie for a rival.
    const pidFile = join(this.cluster.pgdata, 'postmaster.pid');
    await writeFile(pidFile, (await readFile(pidFile, 'utf8')).replace(/^\d+/, '999999999'));
    this.venue.trace('the server is killed');
  }

  /** Has the server archive all its WAL. With `mayFail`, gives up when its archiver fails. */
  async archiveAll(mayFail: boolean): Promise<boolean> {
    const { cluster } = this;
    const failures = 'SELECT failed_count FROM pg_stat_archiver';
    const before = await cluster.value(['SELECT pg_switch_wal()', failures]);
    const outcome = await waitFor('the archiver', async () => {
      const waiting = `SELECT count(*) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready'`;
      if ((await cluster.value(waiting)) === '0') return 'done';
      if (mayFail && (await cluster.value(failures)) !== before) return 'failed';
      // After failures the archiver sleeps for a minute, unless something wakes it.
      await cluster.sql('SELECT pg_reload_conf()');
      return undefined;
    });
    return outcome === 'done';
  }

  private async setUpArchiving(): Promise<void> {
    const { cluster, traits } = this;
    await writeFile(this.passphraseFile, 'a passphrase for the campaign\n', { mode: 0o644 });

    const made = await this.run([
      'init',
      ...(traits.encrypted ? ['--encrypt'] : []),
      ...(traits.pushes ? [] : ['-A', cluster.arclogPath]),
    ]);
    if (made.outcome !== 'done') throw new Finding('init fails', made);

    const { settings } = JSON.parse(made.stdout) as { settings: string[] };
    if (traits.pushes) {
      await appendFile(join(cluster.pgdata, 'postgresql.conf'), `${settings.join('\n')}\n`);
    } else {
      const archive_command = `cp %p ${cluster.arclogPath}/%f`;
      await cluster.configure({ archive_mode: 'on', archive_command });
    }
  }
}

function signal(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended by itself.
  }
}
