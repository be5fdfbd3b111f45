import type * as Sdk from '@aws-sdk/client-s3';

import { KIB } from '#common/units';

import { SharedClient } from '../remote/shared-client.js';
import { retrying, type RetryPolicy } from '../retry.js';
import { NoCredentials, explainNoCredentials, hasOtherCredentials, signed } from './credentials.js';
import { explainS3, isAboutCredentials } from './s3-errors.js';
import type { S3Location } from './s3-location.js';

/** The cheaper classes bill a smaller object as if it were this large, and one that lives briefly for a month. */
const SMALLEST_IN_CLASS = 128 * KIB;

/** No credentials can lift a lock of this mode. */
export const LOCK_MODE = 'COMPLIANCE';

type StoredAs = Pick<
  Sdk.PutObjectCommandInput,
  | 'StorageClass'
  | 'ServerSideEncryption'
  | 'SSEKMSKeyId'
  | 'ObjectLockMode'
  | 'ObjectLockRetainUntilDate'
>;

export type Request<T> = (s3: Sdk.S3, options: { abortSignal?: AbortSignal }) => Promise<T>;

/** The SDK's client for one location. */
export class Bucket {
  /** Until when a new object is to be locked. */
  lockOf: ((key: string) => Promise<number | undefined>) | undefined;

  private readonly client: SharedClient<Sdk.S3>;

  constructor(
    readonly location: S3Location,
    private readonly policy: RetryPolicy,
  ) {
    this.client = new SharedClient(
      { ...location, asOf: undefined },
      {
        connect: async () => (await import('./connection.js')).connect(location),
        explain: (thrown, key, hasWorked) =>
          thrown instanceof NoCredentials
            ? explainNoCredentials(thrown, location, hasWorked)
            : explainS3(thrown, location, key, hasWorked),
        isAboutCredentials,
        hasOtherCredentials: (fresh, _, refusal) => hasOtherCredentials(fresh, refusal),
      },
    );
  }

  /** The fields that name an object in a request. */
  at(key: string): { Bucket: string; Key: string } {
    return { Bucket: this.location.bucket, Key: this.location.prefix + key };
  }

  /** The fields that say how a new object of this size is to be stored. */
  async storedAs(key: string, size: number): Promise<StoredAs> {
    const { storageClass, kmsKey } = this.location;
    const until = await this.lockOf?.(key);
    return {
      ...(size >= SMALLEST_IN_CLASS && { StorageClass: storageClass as Sdk.StorageClass }),
      ...(kmsKey && { ServerSideEncryption: 'aws:kms', SSEKMSKeyId: kmsKey }),
      ...(until && { ObjectLockMode: LOCK_MODE, ObjectLockRetainUntilDate: new Date(until) }),
    };
  }

  /** Makes one attempt. A request with a `kind` may be sent a second time while the first is slow. */
  send<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    return this.client.send(
      key,
      (s3, abortSignal) => signed(s3, () => request(s3, { abortSignal })),
      kind,
    );
  }

  /** For one of a call's many requests, so that a passing error does not send it back to the first. */
  persist<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    return retrying(this.policy, () => this.send(key, request, kind));
  }
}
