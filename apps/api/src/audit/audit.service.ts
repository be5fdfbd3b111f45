import { Injectable } from '@nestjs/common';
import { isUUID } from 'class-validator';
import type { Request, Response } from 'express';
import { sql } from 'kysely';

import { titleOf } from '#workflows/title';

import type { Principal } from '../auth/caller.js';
import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import { sequenceCursor, toPage, type Page } from '../http/paging.js';
import { periodOf } from '../http/period.js';
import type { AuditEntryDto, AuditQuery } from './audit.dto.js';
import { describeEntry, patternOf, workflowOf } from './sentence.js';

/** Of a body that was not accepted, or that a viewer sent, more would only fill the disk. */
const MAX_REFUSED_BODY = 2000;

/** A webhook's URL is its credential. */
const SECRET_FIELD = /url|secret|token|password/i;

@Injectable()
export class AuditService {
  constructor(
    private readonly database: Database,
    private readonly chores: Chores,
  ) {}

  /** Before the request is carried out, so that no change goes unrecorded. */
  async record({ name, role }: Principal, request: Request, response: Response): Promise<void> {
    // A DELETE has its options in the query, and ignores a body.
    const asked: unknown = request.method === 'DELETE' ? request.query : (request.body ?? {});
    const text = JSON.stringify(asked, (key, value: unknown) =>
      SECRET_FIELD.test(key) ? '(hidden)' : value,
    );
    const short =
      text.length > MAX_REFUSED_BODY
        ? JSON.stringify({ cut: text.slice(0, MAX_REFUSED_BODY) })
        : text;
    const { sequence } = await this.database
      .insertInto('audit')
      .values({
        actor: name,
        address: request.ip ?? '',
        method: request.method,
        path: request.path.slice(0, 500),
        body: role === 'viewer' ? short : text,
      })
      .returning('sequence')
      .executeTakeFirstOrThrow();

    response.once('finish', () => {
      const status = response.statusCode;
      this.database
        .updateTable('audit')
        .set({ status, ...(status >= 400 && { body: short }) })
        .where('sequence', '=', sequence)
        .execute()
        .catch(this.chores.warning('complete an audit entry'));
    });
  }

  async list(query: AuditQuery): Promise<Page<AuditEntryDto>> {
    const { kind, actor } = query;
    const { since, until } = periodOf(query);
    const cursor = sequenceCursor(query);

    let select = this.database.selectFrom('audit').selectAll();
    if (cursor !== undefined) select = select.where('sequence', '<', cursor);
    if (since) select = select.where('at', '>=', since);
    if (until) select = select.where('at', '<', until);
    if (kind) select = select.where(sql<boolean>`method || ' ' || path ~* ${patternOf(kind)}`);
    if (actor) select = select.where(sql<boolean>`strpos(lower(actor), lower(${actor})) > 0`);

    const rows = await select
      .orderBy('sequence', 'desc')
      .limit(query.limit + 1)
      .execute();
    const workflows = await this.namesOf(rows.flatMap((row) => workflowOf(row) ?? []));
    return toPage(
      rows,
      query,
      ({ sequence }) => sequence,
      ({ sequence, at, ...entry }) => ({
        id: sequence,
        at: at.toISOString(),
        ...describeEntry(entry, workflows.get(workflowOf(entry))),
        ...entry,
      }),
    );
  }

  /** Words for those of these workflows that the history still has, by id. */
  private async namesOf(ids: readonly string[]): Promise<Map<string | undefined, string>> {
    const rows = await this.database
      .selectFrom('workflows')
      .select(['id', 'kind', 'cluster', 'request', 'steps'])
      .where(sql<boolean>`id = ANY (${ids.filter((id) => isUUID(id))}::uuid[])`)
      .execute();
    return new Map(
      rows.map((row) => [row.id, `the ${titleOf(row)}${row.cluster ? ` of ${row.cluster}` : ''}`]),
    );
  }
}
