import { join, resolve } from 'node:path';

import { PgmusterError } from '#common/errors';
import { runningAsRoot } from '#common/files';
import { DURATION_PATTERN, parseDuration } from '#common/units';
import { homeDirectory } from '#common/user';
import type { PassphraseSource } from '#repository/crypto/passphrase';
import { parseLocation, withVariables, type StoreLocation } from '#storage/location';
import { isPostgresUrl } from '#workflows/queue-connection';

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

  const duration = (variable: string, fallback: string): number => {
    const text = env[variable] || fallback;
    if (DURATION_PATTERN.test(text) && parseDuration(text) > 0) return parseDuration(text);
    throw invalid(
      variable,
      `is "${text}", which is no length of time`,
      `Write it like ${fallback}, with s, m, h or d.`,
    );
  };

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

function invalid(variable: string, problem: string, hint: string): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', `${variable} ${problem}`, {
    facts: { variable },
    hint,
  });
}
