import { setTimeout as sleep } from 'node:timers/promises';

import {
  hasWalRange,
  ownTimes,
  type BackupMode,
  type BackupRecord,
  type DataBackup,
} from '#catalog/backup-record';
import { PgmusterError, explain, hasCode } from '#common/errors';
import { wholeSecond } from '#common/time';
import { SECOND } from '#common/units';
import { packKey } from '#repository/layout';
import { noteKey, readPackNotes, type NotedPiece } from '#repository/packs/pack-notes';
import type { RecordChange } from '#repository/records/records';

import type { Operation } from '../operation.js';
import { findResumable, type Resumable } from '../retention/resumable.js';

/** A RUNNING backup, which only its one writer may change. */
export class RunningBackup {
  constructor(
    private readonly op: Operation,
    public record: BackupRecord,
    /** What an interrupted run has stored under the same id. */
    readonly left: readonly NotedPiece[] = [],
  ) {}

  static async begin(
    op: Operation,
    fields: {
      mode: BackupMode;
      compressed: boolean;
      fullOnError: boolean;
      requestId: string | null;
    },
    resumable?: Resumable,
  ): Promise<RunningBackup> {
    const { repository } = op;
    await repository.keepReserve();
    const first = { ...fields, startedAt: await freeDate(op) };

    // A pack is named, and sealed, by its backup's id. So it is that record which begins again.
    const record =
      resumable && fields.mode !== 'archive'
        ? await repository.records.beginAgain(resumable.record, first)
        : undefined;
    if (!record) return new RunningBackup(op, await repository.records.begin(first));

    const { keys, packs } = resumable!;
    const left = await readPackNotes(repository, record.id, packs);
    const kept = new Set(
      left.flatMap(({ group: { pack } }) => [packKey(record.id, pack), noteKey(record.id, pack)]),
    );
    await repository.store.delete(keys.filter((key) => !kept.has(key)));
    return new RunningBackup(op, record, left);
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

  /** Marks the backup as ERROR and frees its space, unless the next can resume it. What this cannot do, the next run does. */
  async fail(cause: unknown): Promise<void> {
    const { repository, pool, log } = this.op;
    const { id } = this.record;
    const problem = explain(cause).message;
    const { resumesBackups } = repository.capabilities;

    try {
      await pool.stop();
      // Until its record has the whole WAL range, nobody else can complete the backup. Removing the
      // data first then makes room for the record on a full disk.
      const stored = (await repository.records.load()).get(id);
      if (!resumesBackups && (!stored || !hasWalRange(stored))) {
        await repository.removeObjectsOf(id);
      }
      // Another run has resumed it.
      if (resumesBackups && stored && stored.startedAt !== this.record.startedAt) return;

      const { combined } = this.record;
      const endedAt = Date.now();
      const times = combined ? { combined: { ...combined, endedAt } } : { endedAt };
      const change = { ...times, status: 'ERROR', problem } as const;
      const failed =
        stored &&
        (await repository.usingReserve(() =>
          resumesBackups && !hasWalRange(stored)
            ? Promise.resolve(
                stored.status === 'RUNNING' ? repository.records.revise(stored, change) : undefined,
              )
            : repository.records.transition(stored, ['RUNNING'], change),
        ));
      if (!failed) return;
      const resumable = await findResumable(repository, await repository.records.recent());
      if (
        resumable?.record.id !== id ||
        hasCode(cause, 'CANCELLED', 'DISK_FULL', 'CORRUPT_DATA', 'BACKUP_CORRUPT')
      ) {
        await repository.removeObjectsOf(id);
      }
    } catch (error) {
      log('warning', `could not clear away backup ${id}: ${explain(error).message}`);
    }
  }
}

/** People name a backup by the second in which it started, so no two may share one. */
async function freeDate({ repository, signal }: Operation): Promise<number> {
  const { backups } = await repository.records.recent();
  const taken = new Set(backups.map((backup) => wholeSecond(ownTimes(backup).startedAt)));
  let now = Date.now();
  for (; taken.has(wholeSecond(now)); now = Date.now()) {
    await sleep(SECOND - (now % SECOND), undefined, { signal });
  }
  return now;
}
