import { Body, Controller, Delete, Get, HttpCode, Param, Put, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import type { Kysely } from 'kysely';

import { PgmusterError } from '#common/errors';

import { Needs, isFleetAdmin } from '../auth/caller.js';
import { GroupDto } from '../auth/token.dto.js';
import { TokensService } from '../auth/tokens.service.js';
import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { PROVIDER_NAME_PIPE, pageByPosition } from './names.js';
import { GroupPageDto, GroupRequestDto } from './sso.dto.js';

@ApiTags('access')
@Controller('v1/groups')
@Needs('fleet admin')
export class GroupsController {
  constructor(
    private readonly database: Database,
    private readonly tokens: TokensService,
  ) {}

  @Get()
  @ApiOperation({ summary: "List the sign-on provider's groups that have a role, by name" })
  @ApiOkResponse({ type: GroupPageDto })
  async list(@Query() query: PageQuery): Promise<GroupPageDto> {
    const groups = await this.database.selectFrom('groups').selectAll().orderBy('name').execute();
    return pageByPosition(groups, query);
  }

  @Put(':name')
  @ApiOperation({ summary: 'Give a group a role, which holds at once for those who are signed in' })
  @ApiOkResponse({ type: GroupDto })
  async set(
    @Param('name', PROVIDER_NAME_PIPE) name: string,
    @Body() { role, selector = {} }: GroupRequestDto,
  ): Promise<GroupDto> {
    const grant = { role, selector: JSON.stringify(selector) };
    await this.change(name, async (transaction) => {
      await transaction
        .insertInto('groups')
        .values({ name, ...grant })
        .onConflict((conflict) => conflict.column('name').doUpdateSet(grant))
        .execute();
    });
    return { name, role, selector };
  }

  @Delete(':name')
  @HttpCode(204)
  @ApiOperation({ summary: "Take a group's role away, also from those who are signed in" })
  remove(@Param('name', PROVIDER_NAME_PIPE) name: string): Promise<void> {
    return this.change(name, async (transaction) => {
      const { numDeletedRows } = await transaction
        .deleteFrom('groups')
        .where('name', '=', name)
        .executeTakeFirst();
      if (numDeletedRows === 0n) throw notFound('group', name, '/v1/groups');
    });
  }

  /** Takes the change back if it leaves nobody who can manage the fleet. */
  private change(
    name: string,
    work: (transaction: Kysely<Tables>) => Promise<void>,
  ): Promise<void> {
    return this.database.inTurn('admins', async (transaction) => {
      await work(transaction);
      const groups = await transaction.selectFrom('groups').selectAll().execute();
      const tokens = await this.tokens.adminTokens(transaction);
      if (groups.some(isFleetAdmin) || tokens.length > 0) return;

      throw new PgmusterError('CONFLICT', 'that would leave no admin of the whole fleet', {
        facts: { name },
        hint: 'First make an admin token without a selector, or give another group that role.',
      });
    });
  }
}
