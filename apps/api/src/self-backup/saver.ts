import { sql } from 'kysely';

import { Repeater, succeedsWithin } from '#common/concurrency';
import { explain, messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { MINUTE, SECOND } from '#common/units';

import type { Database } from '../database/database.js';
import type { SelfBackupRow } from '../database/schema.js';
import { judgeClaim, refusalOf } from './claim.js';
import type { Copy } from './copy-format.js';
import type { CopyStore, Keys } from './copy-store.js';
import { watchedDigest } from './dump.js';
import { isOutdated, takeCopy } from './take-copy.js';

const INTERVAL = 3 * SECOND;

/** History changes all the time in a large fleet, so it waits this long after the last copy. */
const HISTORY_DELAY = 45 * SECOND;

/** Even without a change, so that a store that has gone away is noticed. */
const LONGEST_GAP = 10 * MINUTE;

/** How long a server that is stopping waits for its last copy. */
const PARTING_PATIENCE = 8 * SECOND;

const REMEMBERED_ATTEMPTS = 20;

/**
 * Keeps the server's own backup current. API instances take turns, and share what they know of it
 * through the database. Without a store it only keeps the record of changed parts from growing.
 */
export class Saver implements AsyncDisposable {
  private repeater: Repeater | undefined;
  private round: Promise<void> = Promise.resolve();
  /** The settings may be new, so this process does not rely on what an earlier one found. */
  private hasSaved = false;
  /** Kept until a first copy succeeds. Under a new key each attempt would leave all its parts behind. */
  private firstKeys: Keys | undefined;
  private lastWarning: string | undefined;

  constructor(
    private readonly database: Database,
    private readonly store: CopyStore | undefined,
    private readonly log: Log,
    private readonly embeddedQueue?: Copy['embeddedQueue'],
  ) {}

  start(): void {
    this.repeater = new Repeater(
      this.store ? INTERVAL : MINUTE,
      () => (this.round = this.saveIfDue()),
      (error) => this.warn(`cannot back the server up: ${messageOf(error)}`),
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.repeater) return;
    this.repeater.stop();
    const last = this.round.catch(() => {}).then(() => this.saveIfDue(0));
    await succeedsWithin(PARTING_PATIENCE, last);
  }

  /** A failure of the store is not thrown. It is logged, and noted for the status. */
  async saveIfDue(historyDelay = HISTORY_DELAY): Promise<void> {
    const { database, store } = this;
    await database.unlessBusy('self-backup', async () => {
      await sql`
        DELETE FROM pgmuster.unsaved_parts
         WHERE id NOT IN (SELECT max(id) FROM pgmuster.unsaved_parts GROUP BY table_name, part)`.execute(
        database,
      );
      if (!store) return;
      if (await isOutdated(database)) {
        return this.warn(
          'a later pgmuster uses the database, so the backup of the server is left to it',
        );
      }

      const row = await database.selectFrom('selfBackup').selectAll().executeTakeFirstOrThrow();
      const began = new Date();
      try {
        if (await this.isDue(row, historyDelay)) await this.save(store, row);
        await database.updateTable('selfBackup').set({ checkedAt: began, error: null }).execute();
        if (row.error) this.log('notice', "the server's backup works again");
        this.lastWarning = undefined;
      } catch (cause) {
        const error = explain(cause).toReport();
        this.warn(`cannot back the server up: ${error.message}. ${error.hint}`);
        await database
          .updateTable('selfBackup')
          .set({ error: JSON.stringify(error) })
          .execute();
      }
    });
  }

  private async isDue(row: SelfBackupRow, historyDelay: number): Promise<boolean> {
    // A clock that was set back must not hold the copies up.
    const age = Math.abs(Date.now() - (row.savedAt?.getTime() ?? 0));
    if (!this.hasSaved || row.error || age >= LONGEST_GAP) return true;
    if (row.digest !== (await watchedDigest(this.database))) return true;

    const change = this.database.selectFrom('unsavedParts').select('id').limit(1);
    return age >= historyDelay && (await change.executeTakeFirst()) !== undefined;
  }

  private async save(store: CopyStore, row: SelfBackupRow): Promise<void> {
    const { database } = this;
    const { address, mayLookEmpty } = store;
    const { numbers, newest } = await store.survey();
    const claim = judgeClaim(row, { address, mayLookEmpty, numbers, newest });
    if (claim !== 'follows' && claim !== 'begins') throw refusalOf(claim, address, newest);

    const keys = newest?.keys ?? (this.firstKeys ??= await store.prepare());
    const base = claim === 'follows' ? newest : undefined;
    const { copy, digest, changes } = await takeCopy(database, store, keys, base);
    const number = Math.max(numbers[0] ?? 0, row.copyNumber) + 1;

    // Noted first, so that a server that is killed just after the write still knows the copy as its own.
    const attempts = [...row.attempts, copy.id].slice(-REMEMBERED_ATTEMPTS);
    await database
      .updateTable('selfBackup')
      .set({ attempts, ...(base && { copyId: base.id, copyNumber: base.number }) })
      .execute();
    if (!(await store.create(number, { ...copy, embeddedQueue: this.embeddedQueue }, keys))) {
      throw refusalOf('foreign', address);
    }

    await database.transaction().execute(async (transaction) => {
      const savedAt = new Date(copy.savedAt);
      await transaction
        .updateTable('selfBackup')
        .set({ address, copyId: copy.id, copyNumber: number, attempts: [], digest, savedAt })
        .execute();
      await transaction
        .deleteFrom('unsavedParts')
        .where(sql<boolean>`id = ANY (${changes}::bigint[])`)
        .execute();
    });
    this.hasSaved = true;
    this.firstKeys = undefined;

    await store.prune(number).catch((error: unknown) => {
      this.log('warning', `cannot remove old copies of the server: ${messageOf(error)}`);
    });
  }

  private warn(message: string): void {
    if (message !== this.lastWarning) this.log('warning', message);
    this.lastWarning = message;
  }
}
