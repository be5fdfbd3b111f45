import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import type { BackupSummary } from '#catalog/backup-summary';
import { CLOCK_SLACK } from '#catalog/restore-candidates';
import { formatIsoTime } from '#common/time';
import type { CatalogChange } from '#workflows/reports';

import { onlineSince } from '../agents/agents.service.js';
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
      .where('status', 'in', ['DONE', 'OK', 'CORRUPT'])
      .orderBy('id')
      .execute();
    return rows.map(({ id }) => id);
  }

  /** The digest is stored last, so that the agent is asked again after a failure in between. */
  async apply(
    agent: string,
    { cluster, base, digest, backups, removed, timelines }: CatalogChange,
  ): Promise<void> {
    const ids = backups.map(({ id }) => id);
    if (base === null || ids.length + removed.length > 0) {
      await sql`
        WITH dropped AS (
          DELETE FROM pgmuster.backups
           WHERE cluster = ${cluster} AND ${base === null ? sql`id NOT IN (SELECT unnest(${ids}::text[]))` : sql`id = ANY (${removed})`}
        )
        INSERT INTO pgmuster.backups SELECT ${cluster}, * FROM unnest(
          ${ids}::text[], ${backups.map(({ mode }) => mode)}::text[], ${backups.map(({ status }) => status)}::text[],
          ${backups.map(({ storedBytes }) => storedBytes)}::float8[],
          ${backups.map((backup) => JSON.stringify(backup))}::json[])
        ON CONFLICT (cluster, id) DO UPDATE SET (mode, status, stored_bytes, summary) =
          (excluded.mode, excluded.status, excluded.stored_bytes, excluded.summary)`.execute(
        this.database,
      );
    }

    // A backup from a clock that was ahead must not pass for the last one until its day has come.
    const credibleUntil = formatIsoTime(Date.now() + CLOCK_SLACK);

    // Only the primary's agent sees the WAL that is still in its archive directory.
    await sql`
      WITH noted AS (
        INSERT INTO pgmuster.reported AS r VALUES (${agent}, ${cluster}, ${base === null ? digest : null})
        ON CONFLICT (agent, cluster) DO UPDATE SET digest = CASE WHEN ${base === null} OR r.digest = ${base} THEN ${digest} END
      )
      INSERT INTO pgmuster.catalogs AS old
      SELECT ${cluster}, ${JSON.stringify(timelines)}::json,
             (SELECT summary FROM pgmuster.backups WHERE cluster = ${cluster} AND status = 'OK' AND mode <> 'archive'
               ORDER BY summary->>'startedAt' > ${credibleUntil}, id DESC LIMIT 1),
             coalesce(sum(stored_bytes) FILTER (WHERE status IN ('DONE', 'OK', 'CORRUPT')), 0),
             count(*) FILTER (WHERE status = 'CORRUPT')
        FROM pgmuster.backups WHERE cluster = ${cluster}
      ON CONFLICT (cluster) DO UPDATE SET
        (last_backup, stored_bytes, corrupt) = (excluded.last_backup, excluded.stored_bytes, excluded.corrupt),
        timelines = CASE WHEN (
          SELECT bool_or(c.agent = ${agent}) FROM pgmuster.clusters c JOIN pgmuster.agents a ON a.name = c.agent
           WHERE c.name = ${cluster} AND role = 'primary' AND last_seen_at > ${onlineSince()}
        ) IS FALSE THEN old.timelines ELSE excluded.timelines END`.execute(this.database);
  }
}
