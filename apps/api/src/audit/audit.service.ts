import { Injectable } from '@nestjs/common';
import type { Request, Response } from 'express';

import type { Principal } from '../auth/caller.js';
import { Chores } from '../chores.js';
import { Database } from '../database/database.js';
import { sequenceCursor, toPage, type Page, type PageQuery } from '../http/paging.js';
import type { AuditEntryDto } from './audit.dto.js';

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
    const text = JSON.stringify(request.body ?? {}, (key, value: unknown) =>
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

  async list(query: PageQuery): Promise<Page<AuditEntryDto>> {
    const cursor = sequenceCursor(query);
    const rows = await this.database
      .selectFrom('audit')
      .selectAll()
      .$if(cursor !== undefined, (select) => select.where('sequence', '<', cursor!))
      .orderBy('sequence', 'desc')
      .limit(query.limit + 1)
      .execute();
    return toPage(
      rows,
      query,
      ({ sequence }) => sequence,
      ({ sequence, at, ...rest }) => ({ id: sequence, at: at.toISOString(), ...rest }),
    );
  }
}
