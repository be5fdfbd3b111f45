import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import type { BackupSummary } from '#catalog/backup-summary';
import { CLOCK_SLACK } from '#catalog/restore-candidates';
import { formatIsoTime } from '#common/time';
import type { CatalogChange } from '#workflows/reports';

import { onlineSince } from '../agents/agents.service.js';
import { chronicleBackups } from '../chronicle/backups.js';
import { Database } from '../database/database.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import { receptionOf, type Arrival } from './reception.js';

interface Circumstances extends Omit<Arrival, 'isSameRepository'> {
  /** Whether the sender's last report was used. */
  readonly wasListed: boolean;
  /** How many backups the API lists; how many of them are in the report; and how many it does not remove. */
  readonly listed: number;
  readonly shared: number;
  readonly remaining: number;
}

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
  async apply(agent: string, change: CatalogChange): Promise<void> {
    const { cluster, base, digest } = change;
    const { wasListed, listed, shared, remaining, ...parties } = await this.circumstances(
      agent,
      change,
    );

    // A change says nothing of the backups that it leaves alone. Those are in the list if the agent's were.
    const isComplete = base === null || wasListed;
    const common = base !== null && wasListed ? remaining : shared;
    const isSameRepository =
      common > 0 || (listed === 0 && (base === null ? change.backups.length === 0 : wasListed));
    const reception = receptionOf({ ...parties, isSameRepository });
    const isUsed = reception !== 'ignored' && isComplete;

    if (isUsed) {
      if (listed > 0 && !isSameRepository) await this.noteReplacement(agent, cluster);
      await this.updateList(change);
      await this.updateSummary(agent, change, reception === 'describes');
    }
    const wantsWhole = reception !== 'ignored' && !isComplete;
    await sql`
      INSERT INTO pgmuster.reported AS r (agent, cluster, digest, is_listed, at)
      VALUES (${agent}, ${cluster}, ${base === null ? digest : null}, ${reception !== 'ignored' && base === null}, ${new Date()})
      ON CONFLICT (agent, cluster) DO UPDATE SET is_listed = ${isUsed}, at = excluded.at,
        digest = CASE WHEN ${base === null} OR ${!wantsWhole} AND r.digest = ${base} THEN ${digest} END`.execute(
      this.database,
    );
  }

  private async circumstances(
    agent: string,
    { cluster, backups, removed }: CatalogChange,
  ): Promise<Circumstances> {
    const { rows } = await sql<Circumstances>`
      SELECT count(*)::int AS listed,
             count(*) FILTER (WHERE id IN (SELECT unnest(${backups.map(({ id }) => id)}::text[])))::int AS shared,
             count(*) FILTER (WHERE id NOT IN (SELECT unnest(${removed}::text[])))::int AS remaining,
             coalesce((SELECT is_listed FROM pgmuster.reported WHERE agent = ${agent} AND cluster = ${cluster}), false) AS was_listed,
             (SELECT json_build_object('isPrimary', role = 'primary') FROM pgmuster.clusters WHERE name = ${cluster} AND agent = ${agent}) AS sender,
             (SELECT CASE WHEN k.agent = ${agent} THEN '"the sender"' ELSE json_build_object(
                       'isPrimary', role = 'primary', 'isAble', last_seen_at > ${onlineSince()} AND problem::text = 'null') END
                FROM pgmuster.catalogs k JOIN pgmuster.clusters c ON c.name = k.cluster AND c.agent = k.agent
                JOIN pgmuster.agents a ON a.name = k.agent WHERE k.cluster = ${cluster}) AS speaker
        FROM pgmuster.backups WHERE cluster = ${cluster}`.execute(this.database);
    return rows[0]!;
  }

  /** The name now stands for another repository. The other agents are asked which one they see, and a retirement of the old one ends. */
  private async noteReplacement(agent: string, cluster: string): Promise<void> {
    await sql`
      WITH asked AS (
        UPDATE pgmuster.reported SET digest = NULL, is_listed = false WHERE cluster = ${cluster} AND agent <> ${agent}
      ), ended AS (
        DELETE FROM pgmuster.retirements WHERE cluster = ${cluster}
      )
      INSERT INTO pgmuster.repositories VALUES (${cluster}, now(), now())
      ON CONFLICT (cluster) DO UPDATE SET (first_seen_at, replaced_at) = (now(), now())`.execute(
      this.database,
    );
  }

  private async updateList(change: CatalogChange): Promise<void> {
    const { cluster, base, backups, removed } = change;
    const ids = backups.map(({ id }) => id);
    if (base !== null && ids.length + removed.length === 0) return;
    await chronicleBackups(this.database, change);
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

  private async updateSummary(
    agent: string,
    { cluster, timelines, findings }: CatalogChange,
    describes: boolean,
  ): Promise<void> {
    // An agent up to 0.2.0 does not name the last backup. One from a clock that was ahead must not pass for it.
    const credibleUntil = formatIsoTime(Date.now() + CLOCK_SLACK);
    const lastBackup = findings
      ? sql`id = ${findings.lastBackupId}`
      : sql`status = 'OK' AND mode <> 'archive' ORDER BY summary->>'startedAt' > ${credibleUntil}, id DESC LIMIT 1`;

    await sql`
      WITH noted AS (INSERT INTO pgmuster.repositories (cluster) VALUES (${cluster}) ON CONFLICT DO NOTHING)
      INSERT INTO pgmuster.catalogs (cluster, agent, timelines, findings, last_backup, stored_bytes, corrupt)
      SELECT ${cluster}, ${agent}, ${JSON.stringify(timelines)}::json, ${JSON.stringify(findings ?? null)}::json,
             (SELECT summary FROM pgmuster.backups WHERE cluster = ${cluster} AND ${lastBackup}),
             coalesce(sum(stored_bytes) FILTER (WHERE status IN ('DONE', 'OK', 'CORRUPT')), 0),
             count(*) FILTER (WHERE status = 'CORRUPT')
        FROM pgmuster.backups WHERE cluster = ${cluster}
      ON CONFLICT (cluster) DO UPDATE SET
        (last_backup, stored_bytes, corrupt) = (excluded.last_backup, excluded.stored_bytes, excluded.corrupt)
        ${describes ? sql`, (agent, timelines, findings) = (excluded.agent, excluded.timelines, excluded.findings)` : sql``}`.execute(
      this.database,
    );
  }
}
