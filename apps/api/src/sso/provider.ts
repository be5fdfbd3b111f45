import { Injectable } from '@nestjs/common';
import * as oidc from 'openid-client';

import { PgmusterError } from '#common/errors';

import { claimAt, personOf, type Claims, type Person } from '../auth/person.js';
import { Foundation } from '../foundation.module.js';
import { reasonOf } from '../http/failure-reason.js';
import type { OidcSettings } from '../settings/oidc.js';
import { readSecret } from '../settings/secret.js';

/** What ties the provider's answer to the browser that asked for it. */
export interface Attempt {
  readonly state: string;
  readonly nonce: string;
  readonly verifier: string;
}

/** For each request. The end of a sign-in makes up to three, and a page waits 15 seconds. */
const TIMEOUT_SECONDS = 4;

/**
 * Speaks OpenID Connect's code flow. The provider is asked only while someone signs in, so the
 * server starts without it, and tokens and open sessions never depend on it.
 */
@Injectable()
export class Provider {
  private discovery: Promise<oidc.Configuration> | undefined;

  constructor(private readonly foundation: Foundation) {}

  get settings(): OidcSettings {
    const { oidc: settings } = this.foundation.settings;
    if (settings) return settings;
    throw new PgmusterError('CONFLICT', 'this server has no single sign-on', {
      hint: 'Sign in with a token. To set it up, see docs/sign-on.md.',
    });
  }

  /** Returns the provider's page to send the browser to. */
  async begin({ askAgain = false } = {}): Promise<{ url: string; attempt: Attempt }> {
    const { redirectUri, scope } = this.settings;
    const attempt = {
      state: oidc.randomState(),
      nonce: oidc.randomNonce(),
      verifier: oidc.randomPKCECodeVerifier(),
    };
    const url = oidc.buildAuthorizationUrl(await this.configuration(), {
      redirect_uri: redirectUri,
      scope,
      state: attempt.state,
      nonce: attempt.nonce,
      code_challenge: await oidc.calculatePKCECodeChallenge(attempt.verifier),
      code_challenge_method: 'S256',
      ...(askAgain && { prompt: 'login' }),
    });
    return { url: url.href, attempt };
  }

  /** `answer` is the query with which the provider has sent the browser back. */
  async finish(answer: URLSearchParams, { state, nonce, verifier }: Attempt): Promise<Person> {
    const { issuer, redirectUri, groupsClaim } = this.settings;
    const configuration = await this.configuration();
    try {
      const tokens = await oidc.authorizationCodeGrant(
        configuration,
        new URL(`?${answer.toString()}`, redirectUri),
        { expectedState: state, expectedNonce: nonce, pkceCodeVerifier: verifier },
      );
      let claims: Claims = tokens.claims()!;
      // Some providers keep the ID token small, and give the other claims only when asked.
      const hasName = 'email' in claims || 'preferred_username' in claims;
      const isComplete = hasName && claimAt(claims, groupsClaim) !== undefined;
      if (!isComplete && configuration.serverMetadata().userinfo_endpoint) {
        const more = await oidc.fetchUserInfo(configuration, tokens.access_token, claims.sub);
        claims = { ...more, ...claims };
      }
      return personOf(issuer, claims, groupsClaim);
    } catch (error) {
      throw this.logged(failureOf(error));
    }
  }

  /** Asks anew each time, so that a provider that is away gets our error and not the browser's. */
  private configuration(): Promise<oidc.Configuration> {
    return (this.discovery ??= this.discover().finally(() => (this.discovery = undefined)));
  }

  private async discover(): Promise<oidc.Configuration> {
    const { issuer, clientId, clientSecret } = this.settings;
    try {
      const secret = clientSecret && (await readSecret(clientSecret));
      return await oidc.discovery(new URL(issuer), clientId, undefined, clientLogin(secret), {
        timeout: TIMEOUT_SECONDS,
        // The settings allow http only on loopback.
        // oxlint-disable-next-line typescript/no-deprecated
        execute: issuer.startsWith('http:') ? [oidc.allowInsecureRequests] : [],
      });
    } catch (error) {
      throw this.logged(unreachable(error));
    }
  }

  private logged(error: PgmusterError): PgmusterError {
    this.foundation.log('warning', `a sign-in failed: ${error.message}`);
    return error;
  }
}

/** The secret goes in the request's body if the provider says that it takes it there. */
function clientLogin(secret: string | undefined): oidc.ClientAuth {
  if (secret === undefined) return oidc.None();
  return (server, ...rest) => {
    const takesPost = server.token_endpoint_auth_methods_supported?.includes('client_secret_post');
    return (takesPost ? oidc.ClientSecretPost : oidc.ClientSecretBasic)(secret)(server, ...rest);
  };
}

function unreachable(error: unknown): PgmusterError {
  return new PgmusterError(
    'CONNECTION_FAILED',
    `cannot use the sign-on provider: ${reasonOf(error)}`,
    {
      hint: 'Tokens still work. If the provider is up, an admin should check PGMUSTER_OIDC_ISSUER, and that the server trusts its certificate.',
    },
  );
}

function failureOf(error: unknown): PgmusterError {
  const isAway =
    error instanceof TypeError || (error as { code?: unknown }).code === 'OAUTH_TIMEOUT';
  if (isAway) return unreachable(error);

  const isRefused = error instanceof oidc.AuthorizationResponseError;
  return new PgmusterError(
    'UNAUTHORIZED',
    `the provider has not signed you in: ${refusalOf(error)}`,
    {
      hint: isRefused
        ? 'Try again, or ask whoever runs the provider to let you use pgmuster.'
        : "Try again. If it lasts, an admin should check the client's id and secret, and the server's clock.",
    },
  );
}

/** In the provider's own words, if it has given any. */
function refusalOf(error: unknown): string {
  const said =
    error instanceof oidc.WWWAuthenticateChallengeError
      ? error.cause[0]?.parameters
      : error instanceof oidc.AuthorizationResponseError || error instanceof oidc.ResponseBodyError
        ? error
        : undefined;
  return (said?.error_description ?? said?.error)?.slice(0, 300) ?? reasonOf(error);
}
