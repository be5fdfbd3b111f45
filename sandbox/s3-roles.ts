import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

import { HOUR } from '#common/units';

import { s3Error, type Fault, type S3Reply } from './s3.js';
import type { Sandbox } from './sandbox.js';

const ROLE = 'arn:aws:iam::123456789012:role/backups';

/** How a host comes by its role: as a pod with IRSA, by `role_arn` in a profile, or as a container. */
export const ROLE_SOURCES = ['web identity', 'profile', 'container'] as const;
export type RoleSource = (typeof ROLE_SOURCES)[number];

/**
 * STS and a container's credentials service, on loopback. STS gives whoever asks a new key, and
 * the other gives everybody the same until it expires.
 */
export class RoleService implements AsyncDisposable {
  /** While it is set, every request gets this in place of credentials. */
  trouble: S3Reply | undefined;
  /** How many requests have met the trouble. */
  turnedAway = 0;
  /** The session name of each key that it has handed out. */
  readonly sessions: string[] = [];

  private readonly valid = new Set<string>();
  private readonly server = createServer((incoming, outgoing) => {
    void text(incoming).then((body) => {
      if (this.trouble) this.turnedAway++;
      const reply = this.trouble ?? this.answer(new URLSearchParams(body));
      if (reply.cutAfter === 0) outgoing.destroy();
      else outgoing.writeHead(reply.status).end(reply.body);
    });
  });

  private constructor(private readonly sandbox: Sandbox) {}

  static async start(sandbox: Sandbox): Promise<RoleService> {
    const service = sandbox.use(new RoleService(sandbox));
    await writeFile(sandbox.path('role-token'), 'a-made-up-token');
    await writeFile(
      sandbox.path('role-config'),
      `[default]\nrole_arn = ${ROLE}\nsource_profile = own\n[profile own]\naws_access_key_id = own\naws_secret_access_key = not-a-real-secret\n`,
    );
    await once(service.server.listen(0, '127.0.0.1'), 'listening');
    return service;
  }

  /** With these the SDK asks this service, and looks nowhere else. */
  env(source: RoleSource): Record<string, string> {
    const url = `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
    const own = {
      'web identity': {
        AWS_ROLE_ARN: ROLE,
        AWS_ROLE_SESSION_NAME: 'db-1',
        AWS_WEB_IDENTITY_TOKEN_FILE: this.sandbox.path('role-token'),
      },
      profile: { AWS_CONFIG_FILE: this.sandbox.path('role-config') },
      container: { AWS_CONTAINER_CREDENTIALS_FULL_URI: `${url}/credentials` },
    };
    return {
      AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
      AWS_CONFIG_FILE: '/dev/null',
      AWS_EC2_METADATA_DISABLED: 'true',
      AWS_ENDPOINT_URL_STS: url,
      ...own[source],
    };
  }

  /** Ends every key that it has handed out so far. */
  expire(): void {
    this.valid.clear();
  }

  /** For the bucket, which then takes only this service's keys. */
  readonly guard: Fault = (call, pass) => {
    const key = /Credential=([^/]*)/.exec(String(call.headers.authorization))?.[1] ?? '';
    if (this.valid.has(key)) return pass(call);
    return key.startsWith('ASIA')
      ? s3Error(400, 'ExpiredToken')
      : s3Error(403, 'InvalidAccessKeyId');
  };

  [Symbol.asyncDispose](): Promise<void> {
    this.server.close().closeAllConnections();
    return Promise.resolve();
  }

  private answer(form: URLSearchParams): S3Reply {
    const action = form.get('Action');
    const [current] = action === null ? this.valid : [];
    const AccessKeyId = current ?? `ASIA${this.sessions.push(form.get('RoleSessionName') ?? '')}`;
    this.valid.add(AccessKeyId);
    const Expiration = new Date(Date.now() + HOUR).toISOString();
    const key = { AccessKeyId, SecretAccessKey: 'not-a-real-secret', Expiration };

    if (action === null) return { status: 200, body: JSON.stringify({ ...key, Token: 'token' }) };
    const fields = Object.entries({ ...key, SessionToken: 'token' })
      .map(([name, value]) => `<${name}>${value}</${name}>`)
      .join('');
    return {
      status: 200,
      body: `<${action}Response><${action}Result><Credentials>${fields}</Credentials></${action}Result></${action}Response>`,
    };
  }
}

export function stsError(status: number, code: string): S3Reply {
  return { status, body: `<ErrorResponse>${String(s3Error(status, code).body)}</ErrorResponse>` };
}
