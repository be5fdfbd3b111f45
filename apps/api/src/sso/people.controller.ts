import { Controller, Delete, Get, HttpCode, Param, Query } from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import { sql } from 'kysely';

import { Needs } from '../auth/caller.js';
import { Database } from '../database/database.js';
import { PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { PROVIDER_NAME_PIPE, pageByPosition } from './names.js';
import { PersonPageDto } from './sso.dto.js';

@ApiTags('access')
@Controller('v1/people')
@Needs('fleet admin')
export class PeopleController {
  constructor(private readonly database: Database) {}

  @Get()
  @ApiOperation({ summary: 'List the people who are signed in through the provider, by name' })
  @ApiOkResponse({ type: PersonPageDto })
  async list(@Query() query: PageQuery): Promise<PersonPageDto> {
    const sessions = await this.database
      .selectFrom('sessions')
      .select(['person', 'expiresAt'])
      .where('person', 'is not', null)
      .where('expiresAt', '>', new Date())
      .orderBy(sql`person->>'name'`)
      .orderBy('expiresAt', 'desc')
      .execute();
    const people = [...Map.groupBy(sessions, ({ person }) => person!.name)].map(([name, own]) => ({
      name,
      groups: [...own[0]!.person!.groups],
      sessions: own.length,
      expiresAt: own[0]!.expiresAt.toISOString(),
    }));
    return pageByPosition(people, query);
  }

  @Delete(':name')
  @HttpCode(204)
  @ApiOperation({ summary: 'Sign a person out of every browser' })
  async signOut(@Param('name', PROVIDER_NAME_PIPE) name: string): Promise<void> {
    const { numDeletedRows } = await this.database
      .deleteFrom('sessions')
      .where(sql<boolean>`person->>'name' = ${name}`)
      .executeTakeFirst();
    if (numDeletedRows === 0n) throw notFound('signed-in person', name, '/v1/people');
  }
}
