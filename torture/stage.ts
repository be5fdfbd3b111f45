import { appendFile, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';

import { quoteCommandWord } from '#postgres/conf/conf-file';

import { Child, cleanEnvironment } from '../sandbox/child.js';
import { Cluster } from '../sandbox/cluster.js';
import { smallDisk, type SmallDisk } from '../sandbox/faults.js';
import { reservePort } from '../sandbox/ports.js';
import { S3Server } from '../sandbox/s3.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { Volume } from '../sandbox/volume.js';
import { waitFor } from '../sandbox/wait.js';
import { Server, type Generation, type Surroundings } from './server.js';
import type { Traits } from './traits.js';
import type { Venue } from './venue.js';
import { Finding, resultOf, type Result } from './verdicts.js';

/** In a remote life it has REPLICATION and nothing else, and all commands but these run as it, with no PGDATA. */
const REMOTE_ROLE = 'replicator';
const ON_THE_HOST = /^(restore|rescue)$/;
const TAKES_REMOTE = /^(init|check|backup|stream)$/;

/** Where a life's repository lies, and what can go wrong there. */
interface Storage {
  readonly repository: string;
  readonly disk?: SmallDisk;
  readonly bucket?: S3Server;
  /** The hosts' and the repository's, where the power can fail. */
  readonly volumes: readonly Volume[];
}

export interface RunOptions {
  readonly env?: NodeJS.ProcessEnv;
  /** The release runs it, and not today's build. */
  readonly released?: boolean;
}

/** One cluster with its repository, and the means to run pgmuster on them as their owner. */
export class Stage implements Surroundings {
  /** The primary. A failover makes it another. */
  cluster!: Server;
  /** By how many days the hosts' clocks are wrong. */
  clockError = 0;
  /** The homes of the servers that have been the primary, or have been backed up. */
  readonly membersEver = new Set<string>();
  /** Is told of each directory that the campaign itself removes from a host. */
  beforeRemoval: ((directory: string) => Promise<void>) | undefined;

  awaitStream: Surroundings['awaitStream'];
  /** The generations that the repository has been told of, by their numbers less one. */
  readonly generations: Generation[] = [];

  private readonly commands = new Set<Child>();
  private readonly killed = new WeakSet<Child>();

  private constructor(
    readonly sandbox: Sandbox,
    readonly venue: Venue,
    readonly traits: Traits,
    readonly storage: Storage,
  ) {}

  static async create(sandbox: Sandbox, venue: Venue, traits: Traits): Promise<Stage> {
    const storage = await prepareStorage(sandbox, venue, traits);
    const stage = new Stage(sandbox, venue, traits, storage);
    for (const name of ['archive', 'scratch', 'logs']) await sandbox.directory(name);

    const { major } = traits;
    const pgBin = traits.upgrades
      ? venue.fullBuilds.find((build) => build.major === major)!.pgBin
      : await venue.binariesOf(major);
    stage.generations.push({ number: 1, major, pgBin });
    stage.cluster = await stage.makeCluster('a', stage.generations[0]!);
    stage.membersEver.add(stage.cluster.home);
    if (stage.isRemote) {
      await stage.cluster.start();
      await stage.cluster.sql(`CREATE ROLE ${REMOTE_ROLE} LOGIN REPLICATION`);
      await stage.init();
      return stage;
    }
    await stage.setUpArchiving();
    await stage.sync();
    await stage.cluster.start();
    return stage;
  }

  get owner(): Sandbox['owner'] {
    return this.sandbox.owner;
  }

  /** The programs of the primary. */
  get pgBin(): string {
    return this.cluster.pgBin;
  }

  /** Only a restore sees the hosts' files, and the stream is the only source of WAL. */
  get isRemote(): boolean {
    return this.traits.setting === 'remote';
  }

  get canLosePower(): boolean {
    return this.storage.volumes.length > 0;
  }

  /** Only today's archive-push tells the repository of a standby that has taken over. */
  get mayHaveUnknownPrimary(): boolean {
    // A backup over a connection does not learn which directory it is of.
    if (this.isRemote) return true;
    return this.membersEver.size > 1 && (!this.traits.pushes || this.traits.setting === 'release');
  }

  get arclogPath(): string {
    return this.sandbox.path('archive');
  }

  get logFile(): string {
    return this.sandbox.path('logs', 'servers.log');
  }

  get passphraseFile(): string {
    return this.sandbox.path('passphrase');
  }

  get mirror(): string {
    return this.sandbox.path(this.canLosePower ? 'disk' : 'far', 'mirror');
  }

  get restoreCommand(): string {
    return `${this.venue.executable} archive-get -B ${quoteCommandWord(this.storage.repository)} %f %p`;
  }

  environment(): NodeJS.ProcessEnv {
    return {
      ...cleanEnvironment(),
      ...this.storage.bucket?.env,
      ...(!this.traits.threads && { PGMUSTER_JOBS: '1' }),
      ...(this.traits.encrypted && { PGMUSTER_PASSPHRASE_FILE: this.passphraseFile }),
      ...(this.clockError !== 0 && {
        LD_PRELOAD: this.venue.libfaketime,
        FAKETIME: `${this.clockError > 0 ? '+' : ''}${this.clockError}d`,
        FAKETIME_DONT_FAKE_MONOTONIC: '1',
        NO_FAKE_STAT: '1',
      }),
    };
  }

  /** A host with no server running, and with whatever files it had before. */
  async host(name: string, port?: number, generation = this.cluster.generation): Promise<Server> {
    const home = await this.sandbox.directory('hosts', name);
    return new Server(this, home, port ?? (await reservePort()), generation);
  }

  /** The host that the primary is not on. */
  otherHost(): Promise<Server> {
    return this.host(basename(this.cluster.home) === 'a' ? 'b' : 'a');
  }

  /** As a person does, or the loss of a disk. */
  async remove(directory: string): Promise<void> {
    await this.beforeRemoval?.(directory);
    await rm(directory, { recursive: true, force: true, maxRetries: 5 });
  }

  async emptyHost({ home }: Server): Promise<void> {
    await this.remove(home);
    await this.sandbox.directory('hosts', basename(home));
  }

  /** Starts a command on the primary's host. */
  launch(args: readonly string[], env: NodeJS.ProcessEnv = {}, executable?: string): Child {
    const isAfar = this.isRemote && !ON_THE_HOST.test(args[0]!);
    // The repository remembers the port of "init", which a failover leaves behind.
    const port = args.some((one) => one.startsWith('--port='))
      ? []
      : [`--port=${this.cluster.port}`];
    const remote = isAfar && TAKES_REMOTE.test(args[0]!) ? ['--remote', ...port] : [];
    const child = new Child(executable ?? this.venue.executable, [...args, ...remote], {
      ...this.owner,
      env: {
        ...this.environment(),
        BACKUP_PATH: this.storage.repository,
        PGDATA: this.cluster.pgdata,
        PGHOST: '127.0.0.1',
        PGPORT: String(this.cluster.port),
        PGUSER: 'postgres',
        ...(isAfar && { PGDATA: undefined, PGUSER: REMOTE_ROLE }),
        ...env,
      },
    });
    this.commands.add(child);
    void child.ended.then(() => this.commands.delete(child));
    return this.sandbox.use(child);
  }

  /** Runs a command to its end. */
  async run(args: readonly string[], { env, released }: RunOptions = {}): Promise<Result> {
    const executable = released ? await this.venue.releasedExecutable() : undefined;
    const child = this.launch([...args, '--json'], env, executable);
    await waitFor(`"${args.join(' ')}" to end`, () => !child.running);
    if (released) this.venue.count('commands of the release');

    const command = `${args.join(' ')}${released ? ' (the release)' : ''}`;
    return resultOf(command, await child.ended, this.killed.has(child), this.venue);
  }

  /** What the campaign itself has written must outlast a power cut. */
  async sync(): Promise<void> {
    for (const volume of this.storage.volumes) await volume.sync();
  }

  /** Every command dies, and what was not synced is gone. No server may be running. */
  async cutPower(): Promise<void> {
    const doomed = [...this.commands];
    for (const child of doomed) this.killed.add(child);
    await Promise.all(doomed.map((child) => child.kill()));

    for (const volume of this.storage.volumes) await volume.cutPower();
    for (const volume of this.storage.volumes) await volume.comeBack();
    await this.cluster.forgetProcess();
    this.venue.trace('the power is cut');
  }

  /** A new cluster that is stopped, and does not archive yet. */
  async makeCluster(host: string, generation: Generation, port?: number): Promise<Server> {
    const { sandbox, traits } = this;
    const { pgBin, major } = generation;
    const made = await Cluster.create(sandbox, pgBin, `hosts/${host}`, {
      initdb: ['--wal-segsize=1', ...checksumOptions({ ...traits, major })],
      settings: {
        archive_mode: 'off',
        archive_command: '',
        fsync: traits.setting === 'power-cuts' ? 'on' : 'off',
        shared_buffers: '2MB',
        max_connections: '30',
        max_wal_size: '16MB',
        min_wal_size: '4MB',
        autovacuum_naptime: '5s',
        max_prepared_transactions: '2',
        allow_in_place_tablespaces: 'on',
        wal_retrieve_retry_interval: '200ms',
        ...(traits.summaries && { summarize_wal: 'on' }),
        // A server that has just been promoted has no slot yet, and no archiver keeps its WAL.
        ...(this.isRemote &&
          (major >= 13 ? { wal_keep_size: '32MB' } : { wal_keep_segments: '32' })),
      },
    });
    // That makes each backup a third smaller, but pg_upgrade needs the database.
    if (!traits.upgrades) {
      await made.sql(['ALTER DATABASE template1 IS_TEMPLATE false', 'DROP DATABASE template1']);
    }
    await made.stop();

    const server = await this.host(host, port ?? made.port, generation);
    if (traits.walVolume) {
      const [link, volume] = [join(made.pgdata, 'pg_wal'), join(server.home, 'wal')];
      await rename(link, volume);
      await symlink(volume, link);
    }
    return server;
  }

  /** Makes the repository, and returns the settings that "init" prints. */
  private async init(): Promise<string[]> {
    const { traits, arclogPath } = this;
    await writeFile(this.passphraseFile, 'a passphrase for the campaign\n', { mode: 0o644 });

    // The release's init names the release in archive_command.
    const made = await this.run(
      [
        'init',
        ...(traits.encrypted ? ['--encrypt'] : []),
        ...(traits.pushes ? [] : ['-A', arclogPath]),
      ],
      { released: traits.setting === 'release' },
    );
    if (made.outcome !== 'done') throw new Finding('init fails', made);
    return (JSON.parse(made.stdout) as { settings: string[] }).settings;
  }

  private async setUpArchiving(): Promise<void> {
    const { cluster, traits, arclogPath } = this;
    const settings = await this.init();
    if (traits.pushes) {
      await appendFile(join(cluster.pgdata, 'postgresql.conf'), `${settings.join('\n')}\n`);
    } else {
      // It mends a copy that a kill cut short, and overwrites nothing else.
      const isPrefix = `cmp -s -n $(wc -c <${arclogPath}/%f) %p ${arclogPath}/%f`;
      const archive_command = `{ test ! -f ${arclogPath}/%f || ${isPrefix}; } && cp %p ${arclogPath}/%f`;
      await cluster.configure({ archive_mode: 'on', archive_command });
    }
  }
}

function checksumOptions({ checksums, major }: Traits): string[] {
  if (checksums) return ['--data-checksums'];
  return major >= 18 ? ['--no-data-checksums'] : [];
}

async function prepareStorage(sandbox: Sandbox, venue: Venue, traits: Traits): Promise<Storage> {
  await sandbox.directory('far');
  if (traits.setting === 'bucket') {
    const bucket = await S3Server.start(sandbox);
    return { repository: bucket.address('main'), bucket, volumes: [] };
  }

  const volumes: Volume[] = [];
  let disk: SmallDisk | undefined;
  if (traits.setting === 'power-cuts') {
    for (const name of ['hosts', 'disk']) {
      volumes.push(sandbox.use(await Volume.create(sandbox, name)));
    }
  } else if (venue.canMount) disk = await smallDisk(sandbox, 'disk', 400);
  return { repository: await sandbox.directory('disk', 'repository'), disk, volumes };
}
