import * as v from 'valibot';

import { PgmusterError, hasCode } from '#common/errors';
import { DAY } from '#common/units';
import { formatLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';
import type { Versioning } from '#storage/versioning';

import { Count, decodeDocument, encodeDocument } from '../document.js';
import { OBJECT_LOCK_KEY } from '../layout.js';

/** What a restore can need. Leases, notes and derived objects are left out. */
const LOCKABLE =
  /^(repository(\.copy)?\.json|lock\.json|pg_rman\.ini|catalog\/.*\.json|backups\/.*(?<!\.note)|(wal|history|saved-wal|stream|streamed)\/.*)$/;

/** The next midnight in UTC after so many days, so that a chain's locks move once a day. */
export function lockEnd(from: number, days: number): number {
  return Math.ceil(from / DAY + days) * DAY;
}

/** A repository's setting for Object Lock, which each new object gets. */
export class ObjectLock {
  readonly versioning: Versioning | undefined;

  private setting: Promise<number | undefined> | undefined;

  /** A later generation has the setting of the `first`. */
  constructor(
    private readonly store: ObjectStore,
    private readonly first?: ObjectLock,
  ) {
    this.versioning = store.capabilities.versioning;
    this.versioning?.lockNew(async (key) => {
      const days = LOCKABLE.test(key) ? await this.days() : undefined;
      return days && lockEnd(Date.now(), days);
    });
  }

  /** Undefined when the repository locks nothing. */
  async days(): Promise<number | undefined> {
    if (this.first) return this.first.days();
    if (!this.versioning) return undefined;
    return (this.setting ??= this.read()).catch((error: unknown) => {
      this.setting = undefined;
      throw error;
    });
  }

  /** Refuses a store that cannot lock, and has what is written from now on locked. `save` makes that last. */
  async use(days: number): Promise<void> {
    if (!this.versioning || (await this.versioning.rules()).locks === false) {
      throw this.cannotLock();
    }
    this.setting = Promise.resolve(days);
  }

  /** Some stores accept a lock and ignore it. Only asking tells. */
  async save(): Promise<void> {
    await this.store.put(OBJECT_LOCK_KEY, encodeDocument({ days: await this.days() }));
    if (await this.versioning!.lockedUntil(OBJECT_LOCK_KEY)) return;
    await this.store.delete([OBJECT_LOCK_KEY]);
    throw this.cannotLock();
  }

  cannotLock(): PgmusterError {
    const path = formatLocation(this.store.location);
    return new PgmusterError('UNSUPPORTED_STORAGE', `"${path}" does not lock objects`, {
      facts: { path },
      hint: '--lock-days needs an S3 bucket that has Object Lock turned on, as "mc mb --with-lock" makes one.',
    });
  }

  private async read(): Promise<number | undefined> {
    const bytes = await this.store.get(OBJECT_LOCK_KEY);
    try {
      return bytes && decodeDocument(bytes, v.object({ days: Count }), OBJECT_LOCK_KEY).days;
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      throw new PgmusterError('INVALID_SETTINGS', `${error.message}, so nothing can be locked`, {
        facts: error.facts,
        hint: 'Copy its earlier version over it, and find out who has changed it.',
      });
    }
  }
}
