import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql } from 'kysely';

import { HOUR, SECOND } from '#common/units';

import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';

/** The first trim may meet years of entries, and no transaction should have to hold them all. */
const BATCH_SIZE = 1000;

/** Removes the entries of the audit log that are older than PGMUSTER_AUDIT_HISTORY, if that is set. */
@Injectable()
export class AuditTrimmer implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
  ) {}

  onApplicationBootstrap(): void {
    const age = this.foundation.settings.auditHistory;
    if (age === undefined) return;
    this.chores.every(Math.min(HOUR, age), 'trim the audit log', () => this.trim(age));
  }

  private async trim(age: number): Promise<void> {
    let total = 0;
    let removed: number;
    do {
      removed = await this.removeBatch(age);
      total += removed;
    } while (removed === BATCH_SIZE);

    if (total > 0) {
      this.foundation.log('info', `trimmed the audit log by ${total} of its oldest entries`);
    }
  }

  /** By the database's clock, which dated the entries. Another instance's batch is left to it. */
  private async removeBatch(age: number): Promise<number> {
    const oldest = this.database
      .selectFrom('audit')
      .select('sequence')
      .where('at', '<', sql<Date>`now() - make_interval(secs => ${age / SECOND})`)
      .orderBy('at')
      .limit(BATCH_SIZE)
      .forUpdate()
      .skipLocked();
    const { numDeletedRows } = await this.database
      .deleteFrom('audit')
      .where('sequence', '=', sql<string>`ANY (ARRAY ${oldest})`)
      .executeTakeFirstOrThrow();
    return Number(numDeletedRows);
  }
}
