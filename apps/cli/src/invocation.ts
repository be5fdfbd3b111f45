import { shutdownSignal } from '#common/shutdown';
import { openOperation, type Operation } from '#engine/operation';
import { required } from '#pg-rman/engine-settings';
import { readIniSettings } from '#pg-rman/ini';
import { withEnvironment } from '#pg-rman/settings';
import type { ConnectionSettings } from '#postgres/connection';

import { usageError } from './arguments.js';
import type { Options } from './options.js';
import type { Terminal } from './terminal.js';

/** One run of a command that works on a repository. */
export class Invocation {
  private constructor(
    readonly options: Options,
    readonly terminal: Terminal,
  ) {}

  /** As in pg_rman, the command line goes before pg_rman.ini, and that before the environment. */
  static async resolve(given: Options, terminal: Terminal): Promise<Invocation> {
    if (given.compress === 'none' && given.compressData) {
      throw usageError('-Z and --compress=none contradict each other');
    }
    const typed = { ...given, ...(given.compress && { compressData: given.compress !== 'none' }) };

    const named = withEnvironment(typed, { BACKUP_PATH: process.env.BACKUP_PATH });
    const ini = await readIniSettings(required(named, 'backupPath'), terminal.log);
    return new Invocation(withEnvironment({ ...ini, ...typed }, process.env), terminal);
  }

  get backupPath(): string {
    return required(this.options, 'backupPath');
  }

  get connection(): ConnectionSettings {
    const { host, port, username, dbname } = this.options;
    return { host, port, username, dbname };
  }

  open(): Promise<Operation & AsyncDisposable> {
    const settings = { ...this.options, backupPath: this.backupPath };
    return openOperation(settings, { log: this.terminal.log, signal: shutdownSignal() });
  }
}
