import { shutdownSignal } from '#common/shutdown';
import { openOperation, type Operation, type RepositorySettings } from '#engine/operation';
import { refuseOldCatalog } from '#pg-rman/catalog-files';
import { required } from '#pg-rman/engine-settings';
import { readIniSettings } from '#pg-rman/ini';
import { withEnvironment } from '#pg-rman/settings';
import type { ConnectionSettings } from '#postgres/connection';
import { allowBlockingReads } from '#storage/blocking';

import { usageError } from './arguments.js';
import type { Options } from './options.js';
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
];

/** One run of a command that works on a repository. */
export class Invocation {
  private constructor(
    readonly options: Options,
    readonly terminal: Terminal,
  ) {}

  /** As in pg_rman, the command line goes before pg_rman.ini, and that before the environment. */
  static async resolve(
    given: Options,
    terminal: Terminal,
    only?: readonly string[],
  ): Promise<Invocation> {
    allowBlockingReads();
    if (given.compress === 'none' && given.compressData) {
      throw usageError('-Z and --compress=none contradict each other');
    }
    const typed = { ...given, ...(given.compress && { compressData: given.compress !== 'none' }) };

    const named = withEnvironment(typed, { BACKUP_PATH: process.env.BACKUP_PATH });
    const ini = await readIniSettings(required(named, 'backupPath'), terminal.log, only);
    // The file that pg_rman.ini names may have gone with its host, and others may be able to edit that line.
    if (process.env.PGMUSTER_PASSPHRASE || process.env.PGMUSTER_PASSPHRASE_FILE) {
      delete ini.passphraseFile;
    }
    const env = only ? Object.fromEntries(only.map((key) => [key, process.env[key]])) : process.env;
    const invocation = new Invocation(withEnvironment({ ...ini, ...typed }, env), terminal);
    await refuseOldCatalog(invocation.backupPath);
    return invocation;
  }

  get backupPath(): string {
    return required(this.options, 'backupPath');
  }

  /** -W asks for a password at once, -w never does, and otherwise the server's wish decides. */
  async connection(): Promise<ConnectionSettings> {
    const { host, port, username, dbname, password, noPassword } = this.options;
    if (password && noPassword) throw usageError('-w and -W contradict each other');

    const settings = { host, port, username, dbname };
    if (password) return { ...settings, password: await askPassword() };

    let typed: Promise<string> | undefined;
    return {
      ...settings,
      askPassword: noPassword || !process.stdin.isTTY ? undefined : () => (typed ??= askPassword()),
    };
  }

  async open(overrides: Partial<RepositorySettings> = {}): Promise<Operation & AsyncDisposable> {
    const { log, progress } = this.terminal;
    const settings = { ...this.options, backupPath: this.backupPath, ...overrides };
    const op = await openOperation(settings, {
      log,
      signal: shutdownSignal(),
      progress: progress?.show,
    });
    if (process.env.PGMUSTER_PASSPHRASE && !op.repository.cipher) {
      log('warning', 'PGMUSTER_PASSPHRASE is set, but this repository is not encrypted');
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
