import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import type { BackupSummary } from '#catalog/backup-summary';
import type { TimelineSummary } from '#catalog/windows';
import { inRuns } from '#common/concurrency';

import { Database } from '../database/database.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';

/** The API's copy of each repository's catalog, as the agents report it. */
@Injectable()
export class BackupsService {
  constructor(private readonly database: Database) {}

  async list(cluster: string, query: PageQuery): Promise<Page<BackupSummary>> {
    const rows = await this.database
      .selectFrom('backups')
      .select(['id', 'summary'])
      .where('cluster', '=', cluster)
      .$if(query.cursor !== undefined, (select) => select.where('id', '<', query.cursor!))
      .orderBy('id', 'desc')
      .limit(query.limit + 1)
      .execute();
    return toPage(
      rows,
      query,
      ({ id }) => id,
      ({ summary }) => summary,
    );
  }

  /** The ids of the backups that can be validated, oldest first. */
  async finishedIds(cluster: string): Promise<string[]> {
    const rows = await this.database
      .selectFrom('backups')
      .select('id')
      .where('cluster', '=', cluster)
      .where(sql`summary->>'status'`, 'in', ['DONE', 'OK', 'CORRUPT'])
      .orderBy('id')
      .execute();
    return rows.map(({ id }) => id);
  }

  async replace(
    cluster: string,
    backups: readonly BackupSummary[],
    windows: readonly TimelineSummary[],
  ): Promise<void> {
    const timelines = JSON.stringify(windows);
    const rows = backups.map((backup) => ({
      cluster,
      id: backup.id,
      summary: JSON.stringify(backup),
    }));

    await this.database.transaction().execute(async (transaction) => {
      await transaction
        .insertInto('windows')
        .values({ cluster, timelines })
        .onConflict((conflict) => conflict.column('cluster').doUpdateSet({ timelines }))
        .execute();
      await transaction.deleteFrom('backups').where('cluster', '=', cluster).execute();
      for (const run of inRuns(rows, 1000)) {
        await transaction.insertInto('backups').values(run).execute();
      }
    });
  }
}
