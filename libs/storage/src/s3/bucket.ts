import { hash } from 'node:crypto';

import type * as Sdk from '@aws-sdk/client-s3';

import { SECOND } from '#common/units';

import type { S3Location } from '../location.js';
import { DEFAULT_POLICY, retrying } from '../retry.js';
import { explainS3 } from './s3-errors.js';

/** The SDK takes longer to load than most commands on a directory take to run. */
let loading: Promise<typeof Sdk> | undefined;

/** A process opens the same store many times, and should keep its connections and credentials. */
const clients = new Map<string, Sdk.S3>();

/** The SDK's client for one location. */
export class Bucket {
  constructor(readonly location: S3Location) {}

  /** The fields that name an object in a request. */
  at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.location.bucket, Key: this.location.prefix + key };
  }

  /** Makes one attempt, and gives its failure a code and a hint. */
  async send<T>(key: string, request: (s3: Sdk.S3) => Promise<T>): Promise<T> {
    const sdk = await (loading ??= import('@aws-sdk/client-s3'));
    const name = JSON.stringify(this.location);
    if (!clients.has(name)) clients.set(name, connect(sdk, this.location));

    try {
      return await request(clients.get(name)!);
    } catch (error) {
      throw explainS3(error, this.location, key);
    }
  }

  /** For one of a call's many requests, so that a passing error does not send it back to the first. */
  persist<T>(key: string, request: (s3: Sdk.S3) => Promise<T>): Promise<T> {
    return retrying(DEFAULT_POLICY, () => this.send(key, request));
  }
}

function connect({ S3 }: typeof Sdk, { endpoint, region, addressing }: S3Location): Sdk.S3 {
  const s3 = new S3({
    endpoint,
    region: region ?? (endpoint === undefined ? undefined : 'us-east-1'),
    forcePathStyle: addressing === undefined ? endpoint !== undefined : addressing === 'path',
    // A conditional write that is repeated unseen would report its own object as a rival's.
    maxAttempts: 1,
    // Many stores refuse the newer checksum headers. The signature covers each body's SHA-256.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    requestHandler: { connectionTimeout: 10 * SECOND, socketTimeout: 30 * SECOND },
  });

  // Those stores want a batch delete to carry the older header, and Object Lock every upload.
  s3.middlewareStack.add(
    (next, { commandName = '' }) =>
      (args) => {
        if (/^(DeleteObjects|PutObject|UploadPart)Command$/.test(commandName)) {
          const request = args.request as {
            body: string | Uint8Array;
            headers: Record<string, string>;
          };
          request.headers['content-md5'] = hash('md5', request.body, 'base64');
        }
        return next(args);
      },
    { step: 'build' },
  );
  return s3;
}
