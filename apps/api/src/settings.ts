import { access, constants } from 'node:fs/promises';
import { join, resolve } from 'node:path';

import { PgmusterError } from '#common/errors';
import { runningAsRoot } from '#common/files';
import { homeDirectory } from '#common/user';
import type { PassphraseSource } from '#repository/crypto/passphrase';
import { parseLocation, withVariables, type StoreLocation } from '#storage/location';
import { isPostgresUrl } from '#workflows/queue-connection';

import { readOidc, type OidcSettings } from './settings/oidc.js';
import { readPublicUrl, readTrustedProxies } from './settings/proxy.js';
import { readSecret } from './settings/secret.js';
import { readSmtp, type SmtpSettings } from './settings/smtp.js';
import { invalid, readDuration } from './settings/variables.js';

export interface ServerSettings {
  readonly home: string;
  readonly host: string;
  /** 0 takes any free port. */
  readonly port: number;
  readonly databaseUrl: string | undefined;
  readonly queueUrl: string | undefined;
  /** The queue as the agents reach it, if that differs. */
  readonly agentQueueUrl: string | undefined;
  /** Whether an agent that has not joined with an invitation is heard. */
  readonly acceptsUnsigned: boolean;
  readonly adminToken: string | undefined;
  /** The paths of the certificate chain and of its key. */
  readonly tls: { readonly cert: string; readonly key: string } | undefined;
  /** In milliseconds: how long finished workflows are kept, and how long an open one waits for a silent agent. */
  readonly history: number;
  readonly agentPatience: number;
  /** In milliseconds: how long entries of the audit log are kept. Unset keeps them all. */
  readonly auditHistory: number | undefined;
  readonly selfBackup: SelfBackupSettings | undefined;
  /** The origin at which people open the dashboard. */
  readonly publicUrl: string | undefined;
  readonly trustedProxies: readonly string[];
  readonly smtp: SmtpSettings | undefined;
  readonly oidc: OidcSettings | undefined;
}

/** Where the server keeps a backup of itself. */
export interface SelfBackupSettings {
  readonly location: StoreLocation;
  readonly passphrase: PassphraseSource;
}

const DEFAULT_PORT = '7432';

export function readServerSettings(env: NodeJS.ProcessEnv): ServerSettings {
  const port = env.PGMUSTER_PORT || DEFAULT_PORT;
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65_535) {
    throw invalid(
      'PGMUSTER_PORT',
      `is "${port}", which is no port`,
      'Give a number up to 65535, or 0 for any free port.',
    );
  }

  const databaseUrl = env.PGMUSTER_DATABASE_URL || undefined;
  if (databaseUrl !== undefined && !isPostgresUrl(databaseUrl)) {
    throw invalid(
      'PGMUSTER_DATABASE_URL',
      'is not a PostgreSQL URL',
      'Write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE.',
    );
  }

  const adminToken = env.PGMUSTER_ADMIN_TOKEN || undefined;
  if (adminToken !== undefined && !/^[\x21-\x7e]+$/.test(adminToken)) {
    throw invalid(
      'PGMUSTER_ADMIN_TOKEN',
      'cannot be sent in a header',
      'Use printable ASCII without spaces.',
    );
  }

  const { PGMUSTER_TLS_CERT: cert, PGMUSTER_TLS_KEY: key } = env;
  if (!cert !== !key) {
    throw invalid(
      cert ? 'PGMUSTER_TLS_KEY' : 'PGMUSTER_TLS_CERT',
      'is not set',
      'TLS needs both the certificate and its key.',
    );
  }

  const unsigned = env.PGMUSTER_UNSIGNED_AGENTS || 'accept';
  if (unsigned !== 'accept' && unsigned !== 'refuse') {
    throw invalid('PGMUSTER_UNSIGNED_AGENTS', `is "${unsigned}"`, 'Give accept or refuse.');
  }

  const duration = (variable: string, fallback: string): number =>
    readDuration(env, variable, fallback);
  const publicUrl = readPublicUrl(env);

  // The embedded server's user cannot enter root's home.
  const defaultHome = runningAsRoot() ? '/var/lib/pgmuster' : join(homeDirectory(), '.pgmuster');
  return {
    home: resolve(env.PGMUSTER_HOME || defaultHome),
    host: env.PGMUSTER_HOST || '127.0.0.1',
    port: Number(port),
    databaseUrl,
    queueUrl: env.PGMUSTER_QUEUE_URL || undefined,
    agentQueueUrl: env.PGMUSTER_AGENT_QUEUE_URL || undefined,
    acceptsUnsigned: unsigned === 'accept',
    adminToken,
    tls: cert && key ? { cert, key } : undefined,
    history: duration('PGMUSTER_HISTORY', '90d'),
    agentPatience: duration('PGMUSTER_AGENT_PATIENCE', '10m'),
    auditHistory: env.PGMUSTER_AUDIT_HISTORY
      ? duration('PGMUSTER_AUDIT_HISTORY', '365d')
      : undefined,
    selfBackup: readSelfBackup(env),
    publicUrl,
    trustedProxies: readTrustedProxies(env),
    smtp: readSmtp(env),
    oidc: readOidc(env, publicUrl),
  };
}

function readSelfBackup(env: NodeJS.ProcessEnv): SelfBackupSettings | undefined {
  const address = env.PGMUSTER_SELF_BACKUP?.trim();
  if (!address) return undefined;
  const location = parseLocation(address);
  if (!location || ('asOf' in location && location.asOf)) {
    throw invalid(
      'PGMUSTER_SELF_BACKUP',
      'is not the address of a directory or a bucket to write to',
      'Give an absolute path, s3://BUCKET/PREFIX or azure://CONTAINER/PREFIX.',
    );
  }

  const variable = 'PGMUSTER_SELF_BACKUP_PASSPHRASE';
  const option = `${variable}_FILE`;
  const file = env[option] || undefined;
  if (file === undefined && !env[variable]?.trim()) {
    throw new PgmusterError('PASSPHRASE_REQUIRED', 'PGMUSTER_SELF_BACKUP needs a passphrase', {
      hint: `The backup holds the key that agents obey, so it is always encrypted. Set ${option} or ${variable}.`,
    });
  }
  return { location: withVariables(location, env), passphrase: { file, option, variable } };
}

/** Stops a start with a file that would fail only at the first alert or sign-in. */
export async function checkSecretFiles({ smtp, oidc }: ServerSettings): Promise<void> {
  for (const secret of [smtp?.login?.password, oidc?.clientSecret]) {
    if (secret) await readSecret(secret);
  }
  if (smtp?.caFile === undefined) return;
  await access(smtp.caFile, constants.R_OK).catch(() => {
    throw invalid(
      'PGMUSTER_SMTP_URL',
      `names "${smtp.caFile}", which cannot be read`,
      "Give ?ca= the path of the authority's certificate.",
    );
  });
}
