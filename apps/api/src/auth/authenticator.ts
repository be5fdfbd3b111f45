import { Injectable } from '@nestjs/common';
import type { Request } from 'express';

import { PgmusterError } from '#common/errors';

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
    private readonly tokens: TokensService,
    private readonly sessions: SessionsService,
  ) {}

  async identify(request: Request): Promise<Principal> {
    const token = bearerOf(request);
    const secret = token ?? sessionOf(request);
    if (secret === undefined) throw unauthorized('this route needs a token');
    if (token === undefined && !isRead(request)) assertSameOrigin(request);

    const address = request.ip ?? '';
    const digest = hashOf(secret);
    this.badTokens.assertMayTry(address, digest);
    const tokenHash = token === undefined ? await this.sessions.tokenHashOf(digest) : digest;
    const principal =
      tokenHash === undefined ? undefined : await this.tokens.principalOf(tokenHash);

    // An open page goes on asking with a session that has ended.
    if (principal || token !== undefined) {
      this.badTokens.note(address, digest, principal !== undefined);
    }
    if (principal) return principal;
    throw unauthorized(token === undefined ? 'the session has ended' : 'the token is not valid');
  }
}

/** SameSite lets other ports and subdomains through. */
function assertSameOrigin({ headers }: Request): void {
  const site = headers['sec-fetch-site'];
  if (site ? site === 'same-origin' : URL.parse(headers.origin ?? '')?.host === headers.host) {
    return;
  }

  throw new PgmusterError('FORBIDDEN', 'a change by cookie must come from the dashboard itself', {
    facts: { origin: headers.origin },
    hint: 'Send "Authorization: Bearer TOKEN" instead.',
  });
}

function unauthorized(message: string): PgmusterError {
  return new PgmusterError('UNAUTHORIZED', message, {
    hint: 'Use a token from an admin, the one that the first start printed, or PGMUSTER_ADMIN_TOKEN. A program sends it as "Authorization: Bearer TOKEN".',
  });
}
