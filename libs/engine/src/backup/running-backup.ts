import { setTimeout as sleep } from 'node:timers/promises';

import {
  hasWalRange,
  ownTimes,
  type BackupMode,
  type BackupRecord,
  type DataBackup,
} from '#catalog/backup-record';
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
    await op.repository.keepReserve();
    const startedAt = await freeDate(op);
    return new RunningBackup(op, await op.repository.records.begin({ ...fields, startedAt }));
  }

  /** Begins a synthetic FULL, which has the times and the WAL of its source. */
  static async beginFrom(
    op: Operation,
    { id: sourceId, startedAt, endedAt, wal }: DataBackup,
    fields: { compressed: boolean; requestId: string | null },
  ): Promise<RunningBackup> {
    const record = await op.repository.records.begin({
      ...fields,
      mode: 'full',
      startedAt,
      endedAt,
      wal: { ...wal, stop: null },
      combined: { sourceId, startedAt: await freeDate(op), endedAt: null },
    });
    return new RunningBackup(op, record);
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

      const [{ combined }, endedAt] = [this.record, Date.now()];
      const times = combined ? { combined: { ...combined, endedAt } } : { endedAt };
      const change = { ...times, status: 'ERROR', problem } as const;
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

/** People name a backup by the second in which it started, so no two may share one. */
async function freeDate({ repository, signal }: Operation): Promise<number> {
  const { backups } = await repository.records.load();
  const taken = new Set(backups.map((backup) => wholeSecond(ownTimes(backup).startedAt)));
  let now = Date.now();
  for (; taken.has(wholeSecond(now)); now = Date.now()) {
    await sleep(SECOND - (now % SECOND), undefined, { signal });
  }
  return now;
}
