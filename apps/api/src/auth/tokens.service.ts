import { hash, randomBytes } from 'node:crypto';

import { Injectable } from '@nestjs/common';
import { sql, type Kysely, type Selectable } from 'kysely';

import { PgmusterError } from '#common/errors';

import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { toPage, type Page, type PageQuery } from '../http/paging.js';
import { notFound } from '../http/problem.js';
import { isFleetAdmin, type Principal } from './caller.js';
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

  /** In turn, so that two admins who revoke each other's tokens cannot both pass the guard. */
  revoke(name: string, keepLastAdmin: boolean): Promise<TokenDto> {
    return this.database.inTurn('admins', async (transaction) => {
      const admins = await this.adminTokens(transaction);
      if (keepLastAdmin && isOnly(name, admins)) {
        throw new PgmusterError(
          'CONFLICT',
          `"${name}" is the last token of an admin of the whole fleet`,
          {
            facts: { name },
            hint: 'Make another admin token without a selector first, and revoke this one then.',
          },
        );
      }
      const row = await transaction
        .updateTable('tokens')
        .set({ revokedAt: sql`coalesce(revoked_at, now())` })
        .where('name', '=', name)
        .returningAll()
        .executeTakeFirst();
      if (!row) throw notFound('token', name, '/v1/tokens');
      return toDto(row, admins);
    });
  }

  /** The names of the tokens with which one can manage the whole fleet. */
  async adminTokens(database: Kysely<Tables> = this.database): Promise<string[]> {
    const stored = await database
      .selectFrom('tokens')
      .select(['name', 'role', 'selector'])
      .where('revokedAt', 'is', null)
      .where('role', '=', 'admin')
      .execute();
    const all = this.configured ? [CONFIGURED, ...stored] : stored;
    return all.filter(isFleetAdmin).map(({ name }) => name);
  }

  async list(query: PageQuery): Promise<Page<TokenDto>> {
    const rows = await this.database
      .selectFrom('tokens')
      .selectAll()
      .where('name', '>', query.cursor ?? '')
      .orderBy('name')
      .limit(query.limit + 1)
      .execute();
    const admins = await this.adminTokens();
    return toPage(
      rows,
      query,
      ({ name }) => name,
      (row) => toDto(row, admins),
    );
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
    return row && { ...toDto(row, await this.adminTokens()), token };
  }
}

function isOnly(name: string, admins: readonly string[]): boolean {
  return admins.length === 1 && admins[0] === name;
}

function toDto(
  { name, role, selector, createdAt, revokedAt }: Selectable<Tables['tokens']>,
  admins: readonly string[],
): TokenDto {
  return {
    name,
    role,
    selector,
    createdAt: createdAt.toISOString(),
    revokedAt: revokedAt?.toISOString() ?? null,
    isLastAdmin: isOnly(name, admins),
  };
}
