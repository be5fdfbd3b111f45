import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { explain } from '#common/errors';
import { ifExists } from '#common/files';
import { MINUTE, SECOND } from '#common/units';
import { openOperation, type Surroundings } from '#engine/operation';
import { saveLastWal } from '#engine/wal/last-wal';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { readyFiles } from '#postgres/wal/archive-status';
import { backoff } from '#storage/retry';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';

/** Patroni rewinds a former primary within seconds, so this looks more often than the rest. */
export const LAST_WAL_INTERVAL = SECOND / 2;

/** Saves the last WAL of a primary that has crashed, or has stopped with files unarchived. */
export class LastWalWatch {
  /** The timeline on which the server was a primary, until its last WAL is safe. */
  private unsaved: number | undefined;
  private hasLooked = false;
  private failures = 0;
  private nextTryAt = 0;

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly pgdata: string,
    private readonly surroundings: Surroundings,
  ) {}

  async look(): Promise<void> {
    const { pgdata } = this;
    const server = await runningPostmaster(pgdata);
    const control = await readControlFile(pgdata);
    // A restored directory has the control file of a running server too.
    if (await ifExists(stat(join(pgdata, 'backup_label')))) return void (this.unsaved = undefined);

    // The host may have crashed with its agent.
    const isOfPrimary = control.state === 'in production' || control.state === 'shut down';
    if (isOfPrimary && (server || !this.hasLooked)) this.unsaved = currentTimeline(control);
    this.hasLooked = true;

    const isOver =
      !server || (control.state.endsWith('recovery') && control.state !== 'in crash recovery');
    if (this.unsaved === undefined || !isOver || Date.now() < this.nextTryAt) return;
    // A clean shutdown archives every commit, unless its archiver fails.
    if (control.state !== 'shut down' || (await readyFiles(pgdata)).length > 0) {
      await this.save(this.unsaved);
    } else this.unsaved = undefined;
  }

  private async save(timeline: number): Promise<void> {
    const { log } = this.surroundings;
    try {
      const settings = await settingsOf(this.cluster, () => {});
      await using op = await openOperation({ ...settings, maxRate: undefined }, this.surroundings);
      const names = await saveLastWal(
        op,
        { pgdata: this.pgdata, compress: settings.compressData ?? true },
        timeline,
      );
      if (names.length > 0) {
        log('notice', `the primary has ended: saved its last WAL, up to ${names.at(-1)}`);
      }
      this.unsaved = undefined;
      this.failures = 0;
    } catch (error) {
      this.nextTryAt = Date.now() + backoff(++this.failures, SECOND, 10 * MINUTE);
      log(
        'warning',
        `cannot save the last WAL of the primary that has ended: ${explain(error).message}`,
      );
    }
  }
}
