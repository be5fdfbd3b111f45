import { Injectable } from '@nestjs/common';
import { parse } from 'cookie';
import type { CookieOptions, Request, Response } from 'express';

import { HOUR } from '#common/units';

import { Database } from '../database/database.js';
import { hashOf, newSecret } from './tokens.service.js';

const COOKIE = 'pgmuster_session';
const LIFETIME = 12 * HOUR;

export function sessionOf(request: Request): string | undefined {
  return parse(request.headers.cookie ?? '')[COOKIE];
}

/** A browser holds a session in place of its token, and loses it with that token. */
@Injectable()
export class SessionsService {
  constructor(private readonly database: Database) {}

  async open(token: string, request: Request, response: Response): Promise<void> {
    const session = newSecret();
    await this.database.deleteFrom('sessions').where('expiresAt', '<', new Date()).execute();
    await this.database
      .insertInto('sessions')
      .values({
        hash: hashOf(session),
        tokenHash: hashOf(token),
        expiresAt: new Date(Date.now() + LIFETIME),
      })
      .execute();
    response.cookie(COOKIE, session, { ...cookieOptions(request), maxAge: LIFETIME });
  }

  async close(request: Request, response: Response): Promise<void> {
    await this.database
      .deleteFrom('sessions')
      .where('hash', '=', hashOf(sessionOf(request) ?? ''))
      .execute();
    response.clearCookie(COOKIE, cookieOptions(request));
  }

  async tokenHashOf(digest: string): Promise<string | undefined> {
    const row = await this.database
      .selectFrom('sessions')
      .select('tokenHash')
      .where('hash', '=', digest)
      .where('expiresAt', '>', new Date())
      .executeTakeFirst();
    return row?.tokenHash;
  }
}

/** Behind a proxy that ends TLS, only the page's origin shows it. */
function cookieOptions({ secure, headers }: Request): CookieOptions {
  return {
    httpOnly: true,
    sameSite: 'strict',
    secure: secure || headers.origin?.startsWith('https:') === true,
  };
}
