import { Injectable } from '@nestjs/common';
import { isUUID } from 'class-validator';
import { sql } from 'kysely';

import { PgmusterError } from '#common/errors';

import { Database } from '../database/database.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { stateOfInvite } from './invite-state.js';
import type { InviteProgressDto } from './joining.dto.js';
import { toDto } from './joining.service.js';

/** Follows invitations from their making to their agent's first heartbeat. */
@Injectable()
export class InvitesService {
  constructor(private readonly database: Database) {}

  /** Those for which somebody still has something to do. */
  async open(query: PageQuery): Promise<Page<InviteProgressDto>> {
    const open = (await this.read()).filter(
      ({ id, state }) => (state === 'waiting' || state === 'joined') && id > (query.cursor ?? ''),
    );
    return toPage(
      open,
      query,
      ({ id }) => id,
      (invite) => invite,
    );
  }

  async get(id: string): Promise<InviteProgressDto> {
    const [invite] = isUUID(id) ? await this.read(id) : [];
    if (!invite) throw notFound('invitation', id, '/v1/invites');
    return invite;
  }

  /** It takes the turn of joins, so that a host is either refused or named in the conflict. */
  async revoke(id: string): Promise<void> {
    await this.get(id);
    await this.database.inTurn('joining', async (transaction) => {
      const invite = await transaction
        .deleteFrom('invites')
        .where('id', '=', id)
        .returning('usedBy')
        .executeTakeFirst();
      if (!invite?.usedBy) return;

      throw new PgmusterError('CONFLICT', `the agent ${invite.usedBy} has joined with it`, {
        facts: { agent: invite.usedBy },
        hint: `To shut that host out, stop its agent, and forget it with DELETE /v1/agents/${invite.usedBy}.`,
      });
    });
  }

  private async read(id?: string): Promise<InviteProgressDto[]> {
    const rows = await this.database
      .selectFrom('invites')
      .leftJoin('agents', (join) => join.onRef('name', '=', 'usedBy').on('signed', '=', true))
      .selectAll('invites')
      .select([
        'lastSeenAt as heardAt',
        sql<
          string[]
        >`ARRAY(SELECT c.name FROM pgmuster.clusters c WHERE c.agent = used_by ORDER BY 1)`.as(
          'clusters',
        ),
      ])
      .$if(id !== undefined, (select) => select.where('id', '=', id!))
      .orderBy('id')
      .execute();

    return rows.map((row) => {
      const { createdBy, usedBy } = row;
      const state = stateOfInvite(row, new Date());
      const clusters = state === 'arrived' ? row.clusters : [];
      return { id: row.id, ...toDto(row), createdBy, state, usedBy, clusters };
    });
  }
}
