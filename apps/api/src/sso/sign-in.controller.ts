import { Body, Controller, Get, HttpCode, Post, Req, Res } from '@nestjs/common';
import { ApiCreatedResponse, ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';
import { parse } from 'cookie';
import type { CookieOptions, Request, Response } from 'express';

import { PgmusterError } from '#common/errors';
import { MINUTE } from '#common/units';

import { AuditService } from '../audit/audit.service.js';
import { Authenticator } from '../auth/authenticator.js';
import { Public } from '../auth/caller.js';
import type { Person } from '../auth/person.js';
import { SessionsService, cookieOptions } from '../auth/sessions.service.js';
import { SessionDto } from '../auth/token.dto.js';
import { Foundation } from '../foundation.module.js';
import { Provider } from './provider.js';
import { SignInFinishDto, SignInRequestDto, SignInStartDto, SignOnDto } from './sso.dto.js';

/** Each attempt has a cookie of its own, named after its state, so two tabs can sign in at once. */
const ATTEMPT_COOKIE = 'pgmuster_sign_in_';
const ATTEMPT_LENGTH = 15 * MINUTE;

const MAX_GROUPS_SHOWN = 20;

/**
 * The provider sends the browser back to a page of the dashboard, which posts the answer here. So
 * both cookies can be SameSite=Strict, and the page can show a refusal in its own words.
 */
@ApiTags('access')
@Controller('v1/sso')
export class SignInController {
  constructor(
    private readonly foundation: Foundation,
    private readonly provider: Provider,
    private readonly authenticator: Authenticator,
    private readonly sessions: SessionsService,
    private readonly audit: AuditService,
  ) {}

  @Get()
  @Public()
  @ApiOperation({ summary: 'Whether the server has single sign-on' })
  @ApiOkResponse({ type: SignOnDto })
  get(): SignOnDto {
    return { enabled: this.foundation.settings.oidc !== undefined };
  }

  @Post('start')
  @Public()
  @HttpCode(200)
  @ApiOperation({ summary: "Begin a browser's sign-in at the provider" })
  @ApiOkResponse({ type: SignInStartDto })
  async start(
    @Body() body: SignInRequestDto,
    @Req() request: Request,
    @Res({ passthrough: true }) response: Response,
  ): Promise<SignInStartDto> {
    // The provider leads back to the public address, which would not get another host's cookie.
    const { origin } = new URL(this.provider.settings.redirectUri);
    if (request.headers.origin !== origin) {
      throw new PgmusterError(
        'FORBIDDEN',
        "single sign-on works only at the server's public address",
        {
          hint: `Open ${origin}, or sign in with a token here.`,
        },
      );
    }

    const { url, attempt } = await this.provider.begin(body);
    response.cookie(ATTEMPT_COOKIE + attempt.state, `${attempt.nonce}.${attempt.verifier}`, {
      ...attemptCookieOptions(request),
      maxAge: ATTEMPT_LENGTH,
    });
    return { url };
  }

  @Post('finish')
  @Public()
  @ApiOperation({ summary: "Exchange the provider's answer for a session cookie" })
  @ApiCreatedResponse({ type: SessionDto })
  async finish(
    @Body() { url }: SignInFinishDto,
    @Req() request: Request,
    @Res({ passthrough: true }) response: Response,
  ): Promise<SessionDto> {
    const { sessionLength, groupsClaim } = this.provider.settings;
    this.authenticator.assertSameOrigin(request);

    const answer = URL.parse(url)?.searchParams ?? new URLSearchParams();
    const state = answer.get('state') ?? '';
    const kept = /^[\w-]+$/.test(state) ? parse(request.headers.cookie ?? '') : {};
    const [nonce, verifier] = kept[ATTEMPT_COOKIE + state]?.split('.') ?? [];
    if (!nonce || !verifier) {
      throw new PgmusterError(
        'UNAUTHORIZED',
        'this sign-in has run out, or began in another browser',
        {
          hint: 'Sign in again.',
        },
      );
    }
    response.clearCookie(ATTEMPT_COOKIE + state, attemptCookieOptions(request));

    const person = await this.provider.finish(answer, { state, nonce, verifier });
    const principal = await this.sessions.principalOfPerson(person);

    // The audit log keeps whom the provider vouched for, in place of the answer with its code.
    request.body = { subject: person.subject, groups: principal?.choices?.map(({ name }) => name) };
    const guest = { name: person.name, role: 'viewer', selector: {} } as const;
    await this.audit.record(principal ?? guest, request, response);
    if (!principal) throw withoutRole(person, groupsClaim);

    await this.sessions.openForPerson(person, sessionLength, request, response);
    return principal;
  }
}

function attemptCookieOptions(request: Request): CookieOptions {
  return { ...cookieOptions(request), path: '/v1/sso' };
}

function withoutRole({ name, groups }: Person, claim: string): PgmusterError {
  const shown = groups.slice(0, MAX_GROUPS_SHOWN).join(', ');
  const rest = groups.length > MAX_GROUPS_SHOWN ? ' and others' : '';
  return new PgmusterError('FORBIDDEN', `no group of ${name} has a role in pgmuster`, {
    hint:
      groups.length > 0
        ? `Ask an admin to give one of your groups a role. They are ${shown}${rest}.`
        : `The provider names no group of yours in the claim "${claim}". Ask an admin to put you in one, or to check PGMUSTER_OIDC_GROUPS_CLAIM and PGMUSTER_OIDC_SCOPES.`,
  });
}
