import { Injectable } from '@nestjs/common';
import type { Request } from 'express';

import { PgmusterError } from '#common/errors';

import { Foundation } from '../foundation.module.js';
import { BadTokens } from './bad-tokens.js';
import type { Principal } from './caller.js';
import { SessionsService, sessionOf } from './sessions.service.js';
import { TokensService, hashOf } from './tokens.service.js';

export function bearerOf({ headers }: Request): string | undefined {
  return /^Bearer +(\S+)$/i.exec(headers.authorization ?? '')?.[1];
}

export function isRead({ method }: Request): boolean {
  return method === 'GET' || method === 'HEAD';
}

/** Finds out whose a request is, from its bearer token or else from its cookie. */
@Injectable()
export class Authenticator {
  private readonly badTokens = new BadTokens();

  constructor(
    private readonly foundation: Foundation,
    private readonly tokens: TokensService,
    private readonly sessions: SessionsService,
  ) {}

  async identify(request: Request): Promise<Principal> {
    const token = bearerOf(request);
    const secret = token ?? sessionOf(request);
    if (secret === undefined) throw unauthorized('this route needs a token');
    if (token === undefined && !isRead(request)) this.assertSameOrigin(request);

    const address = request.ip ?? '';
    const digest = hashOf(secret);
    this.badTokens.assertMayTry(address, digest);
    const principal = await (token === undefined ? this.sessions : this.tokens).principalOf(digest);

    // An open page goes on asking with a session that has ended.
    if (principal || token !== undefined) {
      this.badTokens.note(address, digest, principal !== undefined);
    }
    if (principal) return principal;
    throw unauthorized(token === undefined ? 'the session has ended' : 'the token is not valid');
  }

  /** SameSite lets other ports and subdomains through. A proxy may have changed the Host header. */
  assertSameOrigin({ headers }: Request): void {
    const site = headers['sec-fetch-site'];
    const origin = URL.parse(headers.origin ?? '');
    const isOurs =
      origin !== null &&
      (origin.host === headers.host || origin.origin === this.foundation.settings.publicUrl);
    if (site ? site === 'same-origin' : isOurs) return;

    throw new PgmusterError('FORBIDDEN', 'a change by cookie must come from the dashboard itself', {
      facts: { origin: headers.origin },
      hint: 'Send "Authorization: Bearer TOKEN" instead.',
    });
  }
}

function unauthorized(message: string): PgmusterError {
  return new PgmusterError('UNAUTHORIZED', message, {
    hint: 'Use a token from an admin, the one that the first start printed, or PGMUSTER_ADMIN_TOKEN. A program sends it as "Authorization: Bearer TOKEN".',
  });
}
