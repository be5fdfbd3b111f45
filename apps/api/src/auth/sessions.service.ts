import { Injectable } from '@nestjs/common';
import { parse } from 'cookie';
import type { CookieOptions, Request, Response } from 'express';
import type { Insertable } from 'kysely';

import { HOUR } from '#common/units';

import { Database } from '../database/database.js';
import type { Tables } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { choicesAmong, type Grant } from './grants.js';
import type { Person } from './person.js';
import type { SessionDto } from './token.dto.js';
import { TokensService, hashOf, newSecret } from './tokens.service.js';

const COOKIE = 'pgmuster_session';
const TOKEN_SESSION_LENGTH = 12 * HOUR;

export function sessionOf(request: Request): string | undefined {
  return parse(request.headers.cookie ?? '')[COOKIE];
}

/**
 * A browser holds a session in place of a token, or of a sign-in at the provider. What it may do is
 * looked up at each request, so it ends with its token, and follows a change to a group's role.
 */
@Injectable()
export class SessionsService {
  constructor(
    private readonly foundation: Foundation,
    private readonly database: Database,
    private readonly tokens: TokensService,
  ) {}

  openForToken(token: string, request: Request, response: Response): Promise<void> {
    return this.open({ tokenHash: hashOf(token) }, TOKEN_SESSION_LENGTH, request, response);
  }

  openForPerson(
    person: Person,
    length: number,
    request: Request,
    response: Response,
  ): Promise<void> {
    return this.open({ person: JSON.stringify(person) }, length, request, response);
  }

  async close(request: Request, response: Response): Promise<void> {
    await this.database.deleteFrom('sessions').where('hash', '=', digestOf(request)).execute();
    response.clearCookie(COOKIE, cookieOptions(request));
  }

  async principalOf(digest: string): Promise<SessionDto | undefined> {
    const row = await this.database
      .selectFrom('sessions')
      .select(['tokenHash', 'person', 'chosenGroup'])
      .where('hash', '=', digest)
      .where('expiresAt', '>', new Date())
      .executeTakeFirst();
    if (row?.tokenHash) return this.tokens.principalOf(row.tokenHash);
    return row?.person ? this.principalOfPerson(row.person, row.chosenGroup) : undefined;
  }

  /** Undefined if none of their groups has a role, or their provider is no longer this server's. */
  async principalOfPerson(
    { issuer, name, groups }: Person,
    chosenGroup: string | null = null,
  ): Promise<SessionDto | undefined> {
    if (issuer !== this.foundation.settings.oidc?.issuer) return undefined;

    const grants: Grant[] = await this.database
      .selectFrom('groups')
      .select(['name', 'role', 'selector'])
      .where((where) => where('name', '=', where.fn.any(where.val(groups as string[]))))
      .execute();
    const choices = choicesAmong(grants);
    const grant = choices.find((one) => one.name === chosenGroup) ?? choices[0];
    return (
      grant && { name, role: grant.role, selector: grant.selector, group: grant.name, choices }
    );
  }

  async chooseGroup(request: Request, chosenGroup: string): Promise<void> {
    await this.database
      .updateTable('sessions')
      .set({ chosenGroup })
      .where('hash', '=', digestOf(request))
      .execute();
  }

  /** The browser's earlier session ends, so that no copy of its cookie keeps the old role. */
  private async open(
    owner: Pick<Insertable<Tables['sessions']>, 'tokenHash' | 'person'>,
    length: number,
    request: Request,
    response: Response,
  ): Promise<void> {
    const session = newSecret();
    await this.database
      .deleteFrom('sessions')
      .where((where) => where('expiresAt', '<', new Date()).or('hash', '=', digestOf(request)))
      .execute();
    await this.database
      .insertInto('sessions')
      .values({ hash: hashOf(session), ...owner, expiresAt: new Date(Date.now() + length) })
      .execute();
    response.cookie(COOKIE, session, { ...cookieOptions(request), maxAge: length });
  }
}

function digestOf(request: Request): string {
  return hashOf(sessionOf(request) ?? '');
}

/** Behind a proxy that ends TLS, only the page's origin shows it. */
export function cookieOptions({ secure, headers }: Request): CookieOptions {
  return {
    httpOnly: true,
    sameSite: 'strict',
    secure: secure || headers.origin?.startsWith('https:') === true,
  };
}
