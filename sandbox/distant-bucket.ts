import { once } from 'node:events';
import { readFile, writeFile } from 'node:fs/promises';
import type { IncomingMessage } from 'node:http';
import { get } from 'node:https';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';

import { PACKAGE_ROOT } from '#common/installation';

import { privateCertificates, type Certificates } from './certificates.js';
import { Child } from './child.js';
import type { StoreCounts } from './distant-store.js';
import { reservePort } from './ports.js';
import type { Sandbox } from './sandbox.js';

/** The process of `distant-store.ts`, and the way to it. */
export class DistantBucket {
  private constructor(
    readonly port: number,
    readonly certificates: Certificates,
    readonly env: Readonly<Record<string, string>>,
  ) {}

  static async start(sandbox: Sandbox, { latency = 30, rate = 80 } = {}): Promise<DistantBucket> {
    const [port, certificates] = [await reservePort(), privateCertificates(sandbox)];
    const script = join(PACKAGE_ROOT, 'dist/sandbox/distant-store.js');
    const args = [
      script,
      ...[port, latency, rate].map(String),
      certificates.key,
      certificates.cert,
    ];
    await sandbox.use(new Child(process.execPath, args)).printed(/listening/);

    const credentials = sandbox.path('aws-credentials');
    await writeFile(
      credentials,
      '[default]\naws_access_key_id = test\naws_secret_access_key = test\n',
    );
    return new DistantBucket(port, certificates, {
      AWS_SHARED_CREDENTIALS_FILE: credentials,
      AWS_CONFIG_FILE: '/dev/null',
      AWS_EC2_METADATA_DISABLED: 'true',
      NODE_EXTRA_CA_CERTS: certificates.ca,
    });
  }

  address(prefix: string): string {
    return `s3://backups/${prefix}?endpoint=https://127.0.0.1:${this.port}`;
  }

  /** Since the last call. */
  counts(): Promise<StoreCounts> {
    return this.ask('counts');
  }

  storedBytes(): Promise<number> {
    return this.ask('stored');
  }

  async clear(): Promise<void> {
    await this.ask('clear');
  }

  private async ask<T>(what: string): Promise<T> {
    const request = get(`https://127.0.0.1:${this.port}/!${what}`, {
      ca: await readFile(this.certificates.ca),
      agent: false,
    });
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    return (await json(response)) as T;
  }
}
