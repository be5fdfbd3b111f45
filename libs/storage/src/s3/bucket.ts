import type * as Sdk from '@aws-sdk/client-s3';

import { PgmusterError } from '#common/errors';
import { KIB } from '#common/units';

import { retrying, type RetryPolicy } from '../retry.js';
import { Pace } from '../remote/pace.js';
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

interface Client {
  readonly s3: Sdk.S3;
  readonly pace: Pace;
  hasWorked: boolean;
}

/** A process opens the same store many times, and should keep its connections and credentials. */
const clients = new Map<string, Promise<Client>>();

export type Request<T> = (s3: Sdk.S3, options: { abortSignal?: AbortSignal }) => Promise<T>;

/** The SDK's client for one location. */
export class Bucket {
  /** Until when a new object is to be locked. */
  lockOf: ((key: string) => Promise<number | undefined>) | undefined;

  private readonly name: string;

  constructor(
    readonly location: S3Location,
    private readonly policy: RetryPolicy,
  ) {
    this.name = JSON.stringify({ ...location, asOf: undefined });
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

  /**
   * Makes one attempt, and gives its failure a code and a hint. A request with a `kind` may be sent
   * a second time while the first is slow.
   */
  async send<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    if (!clients.has(this.name)) clients.set(this.name, this.open());
    const client = await clients.get(this.name)!.catch((error: unknown) => {
      clients.delete(this.name);
      throw error;
    });

    try {
      const result = await (kind === undefined
        ? request(client.s3, {})
        : client.pace.race(kind, (abortSignal) => request(client.s3, { abortSignal })));
      client.hasWorked = true;
      return result;
    } catch (thrown) {
      const error = explainS3(thrown, this.location, key, client.hasWorked);
      if (!isAboutCredentials(thrown) || !(await this.renew(client))) throw error;
      throw new PgmusterError('STORAGE_UNAVAILABLE', error.message, error);
    }
  }

  /** For one of a call's many requests, so that a passing error does not send it back to the first. */
  persist<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    return retrying(this.policy, () => this.send(key, request, kind));
  }

  /** The SDK takes longer to load than most commands on a directory take to run. */
  private async open(): Promise<Client> {
    const { connect } = await import('./connection.js');
    return { s3: connect(this.location), pace: new Pace(), hasWorked: false };
  }

  /** Fetches the credentials anew, and says whether there are others than those that were refused. */
  private async renew(refused: Client): Promise<boolean> {
    const fresh = await this.open();
    const [before, now] = await Promise.all(
      [refused, fresh].map(({ s3 }) =>
        s3.config.credentials().then(
          ({ accessKeyId, secretAccessKey, sessionToken }) =>
            [accessKeyId, secretAccessKey, sessionToken].join(),
          () => undefined,
        ),
      ),
    );
    if (now === undefined || now === before) return false;
    clients.set(this.name, Promise.resolve({ ...fresh, hasWorked: refused.hasWorked }));
    return true;
  }
}
