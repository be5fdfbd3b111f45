import { randomBytes } from 'node:crypto';
import { copyFile, readFile, writeFile } from 'node:fs/promises';
import { Agent } from 'node:https';

import { S3 } from '@aws-sdk/client-s3';

import { privateCertificates } from './certificates.js';
import { Child, cleanEnvironment } from './child.js';
import { reservePort } from './ports.js';
import type { Sandbox } from './sandbox.js';
import { waitFor } from './wait.js';

export const BUCKET = 'backups';
export const LOCKING_BUCKET = 'vault';
export const KMS_KEY = 'backup-key';
const [accessKeyId, secretAccessKey] = ['operator', 'not-a-real-secret'];

/** A real S3 server on loopback, with one bucket. */
export interface RealStore {
  readonly client: S3;
  readonly port: number;
  /** With these the SDK finds its credentials, and looks nowhere else. */
  readonly env: Readonly<Record<string, string>>;
  /** With these MinIO's `mc` knows it as `store`. */
  readonly mcEnv: Readonly<Record<string, string>>;
  address(prefix: string, bucket?: string): string;
}

/** It speaks TLS with a private authority's certificate, and has a KMS with one key. */
export async function startMinio(sandbox: Sandbox, program: string): Promise<RealStore> {
  const [port, { ca, cert, key }] = [await reservePort(), privateCertificates(sandbox)];
  const certs = await sandbox.directory('minio', 'certs');
  await copyFile(cert, `${certs}/public.crt`);
  await copyFile(key, `${certs}/private.key`);

  const data = await sandbox.directory('minio', 'data');
  const args = ['server', '--quiet', `--address=127.0.0.1:${port}`, `--certs-dir=${certs}`, data];
  const env = {
    ...cleanEnvironment(),
    HOME: sandbox.path('minio'),
    MINIO_UPDATE: 'off',
    MINIO_BROWSER: 'off',
    MINIO_ROOT_USER: accessKeyId,
    MINIO_ROOT_PASSWORD: secretAccessKey,
    MINIO_KMS_SECRET_KEY: `${KMS_KEY}:${randomBytes(32).toString('base64')}`,
  };
  return ready(sandbox, sandbox.use(new Child(program, args, { env })), port, ca);
}

export async function startSeaweed(sandbox: Sandbox, program: string): Promise<RealStore> {
  const home = await sandbox.directory('seaweed');
  const credentials = [{ accessKey: accessKeyId, secretKey: secretAccessKey }];
  const identity = { name: 'operator', credentials, actions: ['Admin', 'Read', 'Write', 'List'] };
  await writeFile(`${home}/identities.json`, JSON.stringify({ identities: [identity] }));

  const port = await reservePort();
  const flags: Record<string, string | number | boolean> = {
    dir: home,
    ip: '127.0.0.1',
    'ip.bind': '127.0.0.1',
    'master.telemetry': false,
    'master.volumeSizeLimitMB': 256,
    'volume.max': 32,
    'volume.minFreeSpace': 0,
    'volume.preStopSeconds': 0,
    filer: true,
    'filer.localSocket': `${home}/f.sock`,
    s3: true,
    's3.port': port,
    's3.port.grpc': await reservePort(),
    's3.port.iceberg': 0,
    's3.ip.bind': '127.0.0.1',
    's3.localSocket': `${home}/s.sock`,
    's3.config': `${home}/identities.json`,
  };
  for (const part of ['master', 'volume', 'filer']) {
    flags[`${part}.port`] = await reservePort();
    flags[`${part}.port.grpc`] = await reservePort();
  }
  const args = Object.entries(flags).map(([name, value]) => `-${name}=${value}`);
  const server = new Child(program, ['server', ...args]);
  // Asked politely, it takes its time.
  sandbox.use({ [Symbol.asyncDispose]: () => server.kill().then(() => {}) });
  return ready(sandbox, server, port);
}

/** `rclone serve s3` over a directory. It takes a conditional put, and ignores the condition. */
export async function startRclone(sandbox: Sandbox, program: string): Promise<RealStore> {
  const [port, data] = [await reservePort(), await sandbox.directory('rclone', 'data')];
  const args = [
    'serve',
    's3',
    `--addr=127.0.0.1:${port}`,
    `--auth-key=${accessKeyId},${secretAccessKey}`,
    '--config=/dev/null',
    data,
  ];
  const env = { ...cleanEnvironment(), HOME: sandbox.path('rclone') };
  return ready(sandbox, sandbox.use(new Child(program, args, { env })), port);
}

async function ready(
  sandbox: Sandbox,
  server: Child,
  port: number,
  ca?: string,
): Promise<RealStore> {
  const endpoint = `${ca ? 'https' : 'http'}://127.0.0.1:${port}`;
  const client = new S3({
    endpoint,
    region: 'us-east-1',
    forcePathStyle: true,
    credentials: { accessKeyId, secretAccessKey },
    requestHandler: { httpsAgent: new Agent({ ca: ca && (await readFile(ca)) }) },
  });
  await waitFor('the store', async () => {
    if (!server.running) throw new Error(`the store has ended:\n${server.stderr}`);
    await client.createBucket({ Bucket: BUCKET }).catch(() => {});
    return client.putObject({ Bucket: BUCKET, Key: 'ready', Body: 'yes' }).catch(() => undefined);
  });

  const file = sandbox.path('aws-credentials');
  await writeFile(
    file,
    `[default]\naws_access_key_id = ${accessKeyId}\naws_secret_access_key = ${secretAccessKey}\n`,
  );
  return {
    client,
    port,
    env: {
      AWS_SHARED_CREDENTIALS_FILE: file,
      AWS_CONFIG_FILE: '/dev/null',
      AWS_EC2_METADATA_DISABLED: 'true',
    },
    mcEnv: {
      MC_HOST_store: endpoint.replace('//', `//${accessKeyId}:${secretAccessKey}@`),
      ...(ca && { SSL_CERT_FILE: ca }),
    },
    address: (prefix, bucket = BUCKET) =>
      `s3://${bucket}/${prefix}?endpoint=${endpoint}${ca ? `&caFile=${ca}` : ''}`,
  };
}
