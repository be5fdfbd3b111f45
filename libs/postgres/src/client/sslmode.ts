import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';

import { PgmusterError } from '#common/errors';
import { homeDirectory } from '#common/user';

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];

/** The ways to connect that libpq would try for an `sslmode`, in order. False is plain text. */
export async function tlsAttempts(
  sslmode: string | undefined,
  host: string,
  env: NodeJS.ProcessEnv,
): Promise<Array<ConnectionOptions | false>> {
  const systemRoots = env.PGSSLROOTCERT === 'system';
  const mode = sslmode || env.PGSSLMODE || (systemRoots ? 'verify-full' : 'prefer');
  if (!SSL_MODES.includes(mode)) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${mode}" is not an sslmode`, {
      facts: { sslmode: mode },
      hint: `Use one of ${SSL_MODES.join(', ')}.`,
    });
  }
  if (mode === 'disable' || (host.startsWith('/') && !env.PGHOSTADDR)) return [false];

  const ca = systemRoots ? undefined : await readPem(env.PGSSLROOTCERT, 'root.crt');
  if (mode.startsWith('verify') && !ca && !systemRoots) {
    throw new PgmusterError('CONNECTION_FAILED', `sslmode ${mode} needs a root certificate`, {
      facts: { sslmode: mode, PGSSLROOTCERT: env.PGSSLROOTCERT },
      hint: 'Put it in ~/.postgresql/root.crt, or set PGSSLROOTCERT to its path or to "system".',
    });
  }

  const tls: ConnectionOptions = {
    ca,
    crl: await readPem(env.PGSSLCRL, 'root.crl'),
    cert: await readPem(env.PGSSLCERT, 'postgresql.crt'),
    key: await readPem(env.PGSSLKEY, 'postgresql.key'),
    // libpq checks the chain whenever it has a root certificate, and the name only on request.
    rejectUnauthorized: ca !== undefined || systemRoots,
    checkServerIdentity: (_, certificate) =>
      mode === 'verify-full' ? checkServerIdentity(host, certificate) : undefined,
  };

  if (mode === 'allow') return [false, tls];
  return mode === 'prefer' ? [tls, false] : [tls];
}

function readPem(path: string | undefined, defaultName: string): Promise<string | undefined> {
  return readFile(path || join(homeDirectory(), '.postgresql', defaultName), 'utf8').catch(
    () => undefined,
  );
}
