import { secretIn, type Secret } from './secret.js';
import { invalid, isLoopback, readDuration } from './variables.js';

/** The OpenID Connect provider through which people sign in. */
export interface OidcSettings {
  readonly issuer: string;
  readonly clientId: string;
  /** Unset for a public client, which PKCE alone protects. */
  readonly clientSecret: Secret | undefined;
  /** The page of the dashboard to which the provider sends people back. */
  readonly redirectUri: string;
  readonly scope: string;
  /** The claim that lists a person's groups. Dots lead into an object. */
  readonly groupsClaim: string;
  /** In milliseconds. */
  readonly sessionLength: number;
}

export function readOidc(
  env: NodeJS.ProcessEnv,
  publicUrl: string | undefined,
): OidcSettings | undefined {
  const issuer = env.PGMUSTER_OIDC_ISSUER?.trim();
  if (!issuer) return undefined;

  const url = URL.parse(issuer);
  const isSafe = url?.protocol === 'https:' || (url?.protocol === 'http:' && isLoopback(url));
  if (!url || !isSafe || url.href !== url.origin + url.pathname) {
    throw invalid(
      'PGMUSTER_OIDC_ISSUER',
      'is not the https URL of a provider',
      'Give the "issuer" of its discovery document, such as https://login.example.com/realms/staff.',
    );
  }
  const clientId = env.PGMUSTER_OIDC_CLIENT_ID?.trim();
  if (!clientId) {
    throw invalid(
      'PGMUSTER_OIDC_CLIENT_ID',
      'is not set',
      'Register pgmuster with the provider, and give the id that it gets there.',
    );
  }
  if (publicUrl === undefined) {
    throw invalid(
      'PGMUSTER_PUBLIC_URL',
      'is not set, and single sign-on needs it',
      'Give the address at which people open the dashboard, such as https://pgmuster.example.com.',
    );
  }

  const scopes = (env.PGMUSTER_OIDC_SCOPES || 'email profile').split(/[\s,]+/).filter(Boolean);
  return {
    issuer: url.href,
    clientId,
    clientSecret: secretIn(env, 'PGMUSTER_OIDC_CLIENT_SECRET'),
    redirectUri: `${publicUrl}/sign-in`,
    scope: [...new Set(['openid', ...scopes])].join(' '),
    groupsClaim: env.PGMUSTER_OIDC_GROUPS_CLAIM?.trim() || 'groups',
    sessionLength: readDuration(env, 'PGMUSTER_OIDC_SESSION_LENGTH', '8h'),
  };
}
