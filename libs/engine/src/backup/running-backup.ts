import { setTimeout as sleep } from 'node:timers/promises';

import { hasWalRange, type BackupMode, type BackupRecord } from '#catalog/backup-record';
import { PgmusterError, explain } from '#common/errors';
import { wholeSecond } from '#common/time';
import { SECOND } from '#common/units';
import { backupPrefix } from '#repository/layout';
import type { RecordChange } from '#repository/records';

import type { Operation } from '../operation.js';

/** A RUNNING backup, which only its one writer may change. */
export class RunningBackup {
  constructor(
    private readonly op: Operation,
    public record: BackupRecord,
  ) {}

  static async begin(
    op: Operation,
    fields: {
      mode: BackupMode;
      compressed: boolean;
      fullOnError: boolean;
      requestId: string | null;
    },
  ): Promise<RunningBackup> {
    // People name a backup by the second in which it started, so no two may share one.
    const { backups } = await op.repository.records.load();
    const taken = new Set(backups.map(({ startedAt }) => wholeSecond(startedAt)));
    let startedAt = Date.now();
    for (; taken.has(wholeSecond(startedAt)); startedAt = Date.now()) {
      await sleep(SECOND - (startedAt % SECOND), undefined, { signal: op.signal });
    }
    return new RunningBackup(op, await op.repository.records.begin({ ...fields, startedAt }));
  }

  async update(change: RecordChange): Promise<void> {
    const next = await this.op.repository.records.revise(this.record, change);
    if (!next) {
      throw new PgmusterError('LEASE_LOST', `another run has taken over backup ${this.record.id}`, {
        facts: { backup: this.record.id },
        hint: 'This process was stalled for longer than its lease. See "pgmuster show".',
      });
    }
    this.record = next;
  }

  /** Marks the backup as ERROR and frees its space. What this cannot do, the next run does. */
  async fail(cause: unknown): Promise<void> {
    const { repository, pool, log } = this.op;
    const { id } = this.record;
    const problem = explain(cause).message;

    try {
      await pool.stop();
      // Until its record has the whole WAL range, nobody else can complete the backup. Removing the
      // data first then makes room for the record on a full disk.
      const stored = (await repository.records.load()).get(id);
      if (!stored || !hasWalRange(stored)) await repository.store.deletePrefix(backupPrefix(id));

      const change = { status: 'ERROR', problem, endedAt: Date.now() } as const;
      const failed =
        stored &&
        (await repository.usingReserve(() =>
          repository.records.transition(stored, ['RUNNING'], change),
        ));
      if (failed) await repository.store.deletePrefix(backupPrefix(id));
    } catch (error) {
      log('warning', `could not clear away backup ${id}: ${explain(error).message}`);
    }
  }
}
