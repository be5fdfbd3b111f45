import { execFileSync } from 'node:child_process';
import { chmodSync } from 'node:fs';

import type { Sandbox } from './sandbox.js';

export type Certificates = Readonly<Record<'ca' | 'cert' | 'key', string>>;

/** A private authority, and a certificate of its for 127.0.0.1 that serves for clients too. */
export function privateCertificates(sandbox: Sandbox): Certificates {
  const [ca, caKey, cert, key] = ['ca.pem', 'ca.key', 'cert.pem', 'cert.key'].map((name) =>
    sandbox.path(name),
  ) as [string, string, string, string];
  const make = (...args: string[]): unknown =>
    execFileSync(
      'openssl',
      ['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', ...args],
      { stdio: 'ignore' },
    );
  make('-subj', '/CN=authority', '-out', ca, '-keyout', caKey);
  make(
    '-subj',
    '/CN=server',
    '-addext',
    'subjectAltName=IP:127.0.0.1,DNS:localhost',
    '-CA',
    ca,
    '-CAkey',
    caKey,
    '-out',
    cert,
    '-keyout',
    key,
  );
  chmodSync(key, 0o644);
  return { ca, cert, key };
}
