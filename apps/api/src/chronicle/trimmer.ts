import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { sql, type RawBuilder } from 'kysely';

import { dayOf } from '#catalog/space';
import { DAY, HOUR } from '#common/units';

import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import { Foundation } from '../foundation.module.js';

/** A year, and time to write its report. */
const LEAST_KEPT = 400 * DAY;

const BATCH_SIZE = 5000;

/** Removes from the chronicle what is older than 400 days, and than the history of workflows. */
@Injectable()
export class ChronicleTrimmer implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
  ) {}

  onApplicationBootstrap(): void {
    this.chores.every(HOUR, 'trim the chronicle', () => this.trim());
  }

  /** Before this moment the chronicle may lack things. */
  keptSince(): Date {
    return new Date(Date.now() - Math.max(LEAST_KEPT, this.foundation.settings.history));
  }

  private async trim(): Promise<void> {
    // The day to spare lets a report ask for exactly the time that is kept.
    const limit = new Date(this.keptSince().getTime() - DAY);
    await this.remove('chronicle_spans', sql`until < ${limit}`);
    await this.remove('chronicle_runs', sql`started_at < ${limit}`);
    await this.remove('chronicle_usage', sql`day < ${dayOf(limit.getTime())}`);
    await this.remove('chronicle_backups', sql`started_at < ${limit}`);
    await this.remove('chronicle_clusters', sql`until < ${limit}`);
  }

  private async remove(name: string, isOld: RawBuilder<unknown>): Promise<void> {
    const table = sql.id('pgmuster', name);
    const batch = sql`
      DELETE FROM ${table} WHERE ctid = ANY (ARRAY (
        SELECT ctid FROM ${table} WHERE ${isOld} LIMIT ${BATCH_SIZE} FOR UPDATE SKIP LOCKED))`;
    let removed: number;
    do removed = Number((await batch.execute(this.database)).numAffectedRows);
    while (removed === BATCH_SIZE);
  }
}
