import { Injectable } from '@nestjs/common';
import { sql } from 'kysely';

import type { LogLine } from '#workflows/reports';

import { Database } from '../database/database.js';
import { sequenceCursor, toPage, type Page, type PageQuery } from '../http/paging.js';
import type { LogLineDto } from './workflow.dto.js';

/** What the steps of each workflow have said. */
@Injectable()
export class WorkflowLogs {
  constructor(private readonly database: Database) {}

  /** An agent writes only to the workflows of its own clusters. */
  async append(agent: string, lines: readonly LogLine[]): Promise<void> {
    if (lines.length === 0) return;
    await sql`
      INSERT INTO pgmuster.workflow_logs (workflow_id, line)
      SELECT id, line FROM unnest(
        ${lines.map(({ workflowId }) => workflowId)}::uuid[],
        ${lines.map(({ workflowId: _, ...line }) => JSON.stringify(line))}::json[]
      ) WITH ORDINALITY AS t (id, line, position) JOIN pgmuster.workflows w USING (id)
       WHERE agent = ${agent} OR EXISTS (SELECT FROM pgmuster.clusters c WHERE c.name = w.cluster AND c.agent = ${agent})
       ORDER BY position`.execute(this.database);
  }

  /** Oldest first. */
  async list(workflowId: string, query: PageQuery): Promise<Page<LogLineDto>> {
    const rows = await this.database
      .selectFrom('workflowLogs')
      .selectAll()
      .where('workflowId', '=', workflowId)
      .where('sequence', '>', sequenceCursor(query) ?? '0')
      .orderBy('sequence')
      .limit(query.limit + 1)
      .execute();
    return toPage(
      rows,
      query,
      ({ sequence }) => sequence,
      ({ sequence, line }) => ({ id: sequence, ...line }),
    );
  }
}
