import { shutdownSignal } from '#common/shutdown';
import { openOperation, type Operation, type RepositorySettings } from '#engine/operation';
import { refuseOldCatalog } from '#settings/catalog-files';
import { required, storagePatienceOf } from '#settings/engine-settings';
import { readIniSettings, type IniReading } from '#settings/ini';
import { withEnvironment } from '#settings/lookup';
import type { Options } from '#settings/table';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { serversOf, type HostList } from '#postgres/client/host-list';
import { readSavedConnection } from '#postgres/client/conninfo';
import { runningPostmaster } from '#postgres/server/postmaster';
import { allowBlockingReads } from '#storage/directory/blocking';

import type { Patience } from '#storage/outage';
import { addressAsOf, parseAddress } from './addresses.js';
import { usageError } from './arguments.js';
import type { Terminal } from './terminal.js';

/** The server runs the WAL commands, and no other setting's mistake may stop it. */
export const WAL_KEYS = [
  'BACKUP_PATH',
  'ARCLOG_PATH',
  'COMPRESS_DATA',
  'JOBS',
  'PGMUSTER_JOBS',
  'PASSPHRASE_FILE',
  'PGMUSTER_PASSPHRASE_FILE',
  'STORAGE_TIMEOUT',
  'PGMUSTER_STORAGE_TIMEOUT',
];

/** One run of a command that works on a repository. */
export class Invocation {
  private constructor(
    readonly options: Options,
    readonly terminal: Terminal,
    private readonly waits: boolean,
  ) {}

  /** As in pg_rman, the command line goes before pg_rman.ini, and that before the environment. A command that `waits` rides out a bucket's outage. */
  static async resolve(
    given: Options,
    terminal: Terminal,
    { waits = false, ...reading }: IniReading & { waits?: boolean } = {},
  ): Promise<Invocation> {
    allowBlockingReads();
    if (given.compress === 'none' && given.compressData) {
      throw usageError('-Z and --compress=none contradict each other');
    }
    const typed = { ...given, ...(given.compress && { compressData: given.compress !== 'none' }) };

    const { BACKUP_PATH, PGMUSTER_STORAGE_TIMEOUT } = process.env;
    const present = typed.backupPath ?? BACKUP_PATH;
    if (typed.asOf !== undefined && present) typed.backupPath = addressAsOf(present, typed.asOf);
    const early = new Invocation(
      withEnvironment(typed, { BACKUP_PATH, PGMUSTER_STORAGE_TIMEOUT }),
      terminal,
      waits,
    );
    const ini = await readIniSettings(early.backupPath, terminal.log, {
      ...reading,
      patience: early.patience,
    });
    // The file that pg_rman.ini names may have gone with its host, and others may be able to edit that line.
    if (process.env.PGMUSTER_PASSPHRASE || process.env.PGMUSTER_PASSPHRASE_FILE) {
      delete ini.passphraseFile;
    }
    if (typed.remote && typed.pgdata !== undefined) {
      throw usageError(
        '--remote and -D contradict each other',
        'A remote cluster has no data directory here.',
      );
    }
    // A data directory on the command line goes before a REMOTE that is stored.
    if (typed.pgdata !== undefined) typed.remote = false;
    const { only } = reading;
    const env = only ? Object.fromEntries(only.map((key) => [key, process.env[key]])) : process.env;
    const invocation = new Invocation(withEnvironment({ ...ini, ...typed }, env), terminal, waits);
    await refuseOldCatalog(invocation.backupPath);
    return invocation;
  }

  get backupPath(): string {
    return required(this.options, 'backupPath');
  }

  get mirrors(): string[] {
    return this.options.mirror === undefined ? [] : [parseAddress(this.options.mirror)];
  }

  /** For what is read before the operation opens. A signal then ends the process by itself. */
  get patience(): Patience {
    const limit = this.waits ? storagePatienceOf(this.options) : 0;
    return { limit, log: this.terminal.log, signal: new AbortController().signal };
  }

  /** Leads to one server. Of a list of hosts that is the primary, which is asked for by `protocol`. */
  async connection(protocol = this.protocol): Promise<ConnectionSettings> {
    const servers = await this.servers(protocol);
    if (servers.length === 1) return servers[0]!;
    const { findPrimary } = await import('./find-primary.js');
    return findPrimary(servers, this.options, protocol, this.terminal.log);
  }

  /** One for each host of the list. */
  async servers(protocol = this.protocol): Promise<ConnectionSettings[]> {
    const typed = await this.hostList();
    const { remoteConnection = '' } = this.options;
    if (protocol === 'sql') return serversOf(typed);

    const saved = readSavedConnection(remoteConnection);
    return serversOf({
      ...saved,
      ...typed,
      host: typed.host ?? saved.host,
      // The ports of a saved list do not fit other hosts.
      port: typed.port ?? (typed.host && Array.isArray(saved.port) ? undefined : saved.port),
      username: typed.username ?? saved.username,
      localPort: undefined,
    });
  }

  private get protocol(): 'sql' | 'replication' {
    return this.options.remote ? 'replication' : 'sql';
  }

  /** -W asks for a password at once, -w never does, and otherwise the server's wish decides. */
  private async hostList(): Promise<HostList> {
    const { host, port, username, dbname, password, noPassword } = this.options;
    if (password && noPassword) throw usageError('-w and -W contradict each other');

    // The default port may be another cluster's.
    const { pgdata } = this.options;
    const server = pgdata && (await runningPostmaster(pgdata).catch(() => undefined));
    const settings = { host, port, username, dbname, ...(server && { localPort: server.port }) };
    if (password) return { ...settings, password: await askPassword() };

    let typed: Promise<string> | undefined;
    return {
      ...settings,
      askPassword: noPassword || !process.stdin.isTTY ? undefined : () => (typed ??= askPassword()),
    };
  }

  async open(overrides: Partial<RepositorySettings> = {}): Promise<Operation & AsyncDisposable> {
    const { log, progress } = this.terminal;
    const settings = {
      ...this.options,
      backupPath: this.backupPath,
      patience: this.patience.limit,
      fallbacks: this.mirrors,
      ...overrides,
    };
    const op = await openOperation(settings, {
      log,
      signal: shutdownSignal(),
      progress: progress?.show,
    });
    if (process.env.PGMUSTER_PASSPHRASE && !op.repository.cipher) {
      log('warning', 'PGMUSTER_PASSPHRASE is set, but this repository is not encrypted');
    }
    if (overrides.moment && op.repository.hasGenerations) {
      log('info', `reading ${op.repository.generationName}`);
    }
    return op;
  }
}

async function askPassword(): Promise<string> {
  return (await import('./password-prompt.js')).promptForPassword();
}

/** This call as `bin/pgmuster` sees it, which is what a note in the spool is valid for. */
export function commandLine(): string {
  return [process.env.BACKUP_PATH ?? '', ...process.argv.slice(2)].join(' ');
}
