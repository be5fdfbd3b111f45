import { hash, randomBytes } from 'node:crypto';

import { Injectable } from '@nestjs/common';
import { sql, type Selectable } from 'kysely';

import { PgmusterError } from '#common/errors';

import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import type { Principal } from './caller.js';
import type { NewTokenDto, TokenDto, TokenRequestDto } from './token.dto.js';

/** No stored token can have this name. */
const CONFIGURED: Principal = { name: '$PGMUSTER_ADMIN_TOKEN', role: 'admin', selector: {} };

export function newSecret(): string {
  return randomBytes(32).toString('base64url');
}

/** Tokens are long and random, so a plain hash keeps them safe. */
export function hashOf(token: string): string {
  return hash('sha256', token);
}

@Injectable()
export class TokensService {
  private readonly configured: string | undefined;

  constructor(
    private readonly database: Database,
    { settings }: Foundation,
  ) {
    this.configured = settings.adminToken && hashOf(settings.adminToken);
  }

  /** Makes the admin token, unless the settings or an earlier start have. Returns it that once. */
  async createFirstToken(): Promise<string | undefined> {
    if (this.configured) return undefined;
    return (await this.insert({ name: 'admin', role: 'admin' }))?.token;
  }

  async create(request: TokenRequestDto): Promise<NewTokenDto> {
    const created = await this.insert(request);
    if (created) return created;

    throw new PgmusterError('CONFLICT', `there is already a token "${request.name}"`, {
      facts: { name: request.name },
      hint: 'Choose another name. A revoked token keeps its name, for the audit log.',
    });
  }

  async revoke(name: string): Promise<TokenDto> {
    const row = await this.database
      .updateTable('tokens')
      .set({ revokedAt: sql`coalesce(revoked_at, now())` })
      .where('name', '=', name)
      .returningAll()
      .executeTakeFirst();
    if (!row) throw notFound('token', name, '/v1/tokens');
    return toDto(row);
  }

  async list(query: PageQuery): Promise<Page<TokenDto>> {
    const rows = await this.database
      .selectFrom('tokens')
      .selectAll()
      .where('name', '>', query.cursor ?? '')
      .orderBy('name')
      .limit(query.limit + 1)
      .execute();
    return toPage(rows, query, ({ name }) => name, toDto);
  }

  async principalOf(digest: string): Promise<Principal | undefined> {
    if (digest === this.configured) return CONFIGURED;
    return this.database
      .selectFrom('tokens')
      .select(['name', 'role', 'selector'])
      .where('hash', '=', digest)
      .where('revokedAt', 'is', null)
      .executeTakeFirst();
  }

  private async insert({
    name,
    role,
    selector = {},
  }: TokenRequestDto): Promise<NewTokenDto | undefined> {
    const token = `pgm_${newSecret()}`;
    const row = await this.database
      .insertInto('tokens')
      .values({ hash: hashOf(token), name, role, selector: JSON.stringify(selector) })
      .onConflict((conflict) => conflict.doNothing())
      .returningAll()
      .executeTakeFirst();
    return row && { ...toDto(row), token };
  }
}

function toDto({
  name,
  role,
  selector,
  createdAt,
  revokedAt,
}: Selectable<Tables['tokens']>): TokenDto {
  return {
    name,
    role,
    selector,
    createdAt: createdAt.toISOString(),
    revokedAt: revokedAt?.toISOString() ?? null,
  };
}
