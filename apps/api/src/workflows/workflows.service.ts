import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { isUUID } from 'class-validator';
import { sql } from 'kysely';

import type { ErrorReport } from '#common/errors';
import type { Selector } from '#common/selector';
import { HOUR } from '#common/units';
import { roleFor } from '#workflows/jobs';
import { describeLeft } from '#workflows/left';
import { titleOf } from '#workflows/title';

import { Chores } from '../chores.js';
import { chronicleRuns } from '../chronicle/runs.js';
import { Database, hasLabels } from '../database/database.js';
import type { WorkflowRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { sequenceCursor, toPage, type Page } from '../http/paging.js';
import { periodOf } from '../http/period.js';
import { notFound } from '../http/problem.js';
import { errorBeside, leftBy } from './left-by.js';
import { secondsTaken } from './time-taken.js';
import {
  WORKFLOW_STATES,
  type SummaryDto,
  type WorkflowDto,
  type WorkflowQuery,
} from './workflow.dto.js';

/** The history of workflows. */
@Injectable()
export class WorkflowsService implements OnApplicationBootstrap {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly chores: Chores,
  ) {}

  onApplicationBootstrap(): void {
    const interval = Math.min(HOUR, this.foundation.settings.history);
    this.chores.every(interval, 'trim the history', () => this.trim());
  }

  async row(id: string, scope: Selector): Promise<WorkflowRow> {
    const select = this.database
      .selectFrom('workflows')
      .selectAll()
      .where(hasLabels('labels', scope));
    const row = isUUID(id) && (await select.where('id', '=', id).executeTakeFirst());
    if (!row) throw notFound('workflow', id, '/v1/workflows');
    return row;
  }

  async get(id: string, scope: Selector): Promise<WorkflowDto> {
    const row = await this.row(id, scope);
    return toDto(row, await this.summaries([row]));
  }

  async list(query: WorkflowQuery, scope: Selector): Promise<Page<WorkflowDto>> {
    const { cluster, kind, state, parent } = query;
    const cursor = sequenceCursor(query);
    const { since, until } = periodOf(query);

    let select = this.database.selectFrom('workflows').selectAll();
    if (Object.keys(scope).length > 0) select = select.where(hasLabels('labels', scope));
    if (cluster !== undefined) select = select.where('cluster', '=', cluster);
    // A look at events is a read, and would crowd out the work.
    select =
      kind === undefined ? select.where('kind', '<>', 'events') : select.where('kind', '=', kind);
    if (state !== undefined) select = select.where('state', '=', state);
    if (since) select = select.where('createdAt', '>=', since);
    if (until) select = select.where('createdAt', '<', until);
    if (parent !== undefined) {
      select = select.where(
        'parentId',
        parent === 'none' ? 'is' : '=',
        parent === 'none' ? null : parent,
      );
    }
    if (cursor !== undefined) select = select.where('sequence', '<', cursor);

    const rows = await select
      .orderBy('sequence', 'desc')
      .limit(query.limit + 1)
      .execute();
    const summaries = await this.summaries(rows);
    return toPage(
      rows,
      query,
      ({ sequence }) => sequence,
      (row) => toDto(row, summaries),
    );
  }

  /** Of the fleet backups among `rows`, by id. */
  private async summaries(rows: readonly WorkflowRow[]): Promise<Map<string, SummaryDto>> {
    const zeros = Object.fromEntries(['total', ...WORKFLOW_STATES].map((state) => [state, 0]));
    const summaries = new Map(
      rows
        .filter(({ agent }) => agent === null)
        .map(({ id }) => [id, { ...zeros } as unknown as SummaryDto]),
    );
    if (summaries.size === 0) return summaries;

    const counts = await this.database
      .selectFrom('workflows')
      .select(['parentId', 'state', sql<number>`count(*)::int`.as('count')])
      .where('parentId', 'in', [...summaries.keys()])
      .groupBy(['parentId', 'state'])
      .execute();
    for (const { parentId, state, count } of counts) {
      const summary = summaries.get(parentId!)!;
      summary[state] = count;
      summary.total += count;
    }
    return summaries;
  }

  /** A cluster's last drill stays, since its health rests on that. */
  private async trim(): Promise<void> {
    const keptSince = new Date(Date.now() - this.foundation.settings.history);
    await chronicleRuns(this.database);
    await this.database
      .deleteFrom('workflows')
      .where('kind', '=', 'events')
      .where('finishedAt', '<', new Date(Date.now() - HOUR))
      .execute();
    await sql`
      DELETE FROM pgmuster.workflows w
       WHERE finished_at < ${keptSince} AND parent_id IS NULL
         AND (kind <> 'drill' OR state = 'cancelled' OR EXISTS (
           SELECT FROM pgmuster.workflows later
            WHERE later.cluster = w.cluster AND kind = 'drill' AND sequence > w.sequence
              AND request->>'mirror' IS NOT DISTINCT FROM w.request->>'mirror' AND state IN ('succeeded', 'failed')))`.execute(
      this.database,
    );
  }
}

function toDto(row: WorkflowRow, summaries: ReadonlyMap<string, SummaryDto>): WorkflowDto {
  const {
    id,
    parentId,
    kind,
    cluster,
    agent,
    state,
    startedBy,
    run,
    request,
    steps,
    createdAt,
    finishedAt,
  } = row;
  const summary = summaries.get(id) ?? null;
  const left = leftBy(row);
  return {
    id,
    parentId,
    kind,
    title: titleOf(row),
    cluster,
    agent,
    agentReason: row.posting?.reason ?? null,
    state,
    cancelling: row.stop?.code === 'CANCELLED' && finishedAt === null,
    startedBy,
    run,
    request,
    steps,
    summary,
    result: {
      ...Object.fromEntries(steps.flatMap(({ result }) => Object.entries(result ?? {}))),
      left: left && { ...left, ...describeLeft(left, { id, cluster: cluster! }) },
    },
    needs: roleFor(row.graph),
    error: state !== 'failed' ? null : summary ? fleetError(id, summary) : errorBeside(left, row),
    createdAt: createdAt.toISOString(),
    finishedAt: finishedAt?.toISOString() ?? null,
    tookSeconds: secondsTaken(row),
  };
}

function fleetError(id: string, { failed, total }: SummaryDto): ErrorReport {
  return {
    code: 'WORKFLOW_FAILED',
    message: `${failed} of ${total} backups failed`,
    facts: { failed, total },
    hint: `GET /v1/workflows?parent=${id}&state=failed says why. A retry runs only those.`,
  };
}
