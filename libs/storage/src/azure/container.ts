import { isDeepStrictEqual } from 'node:util';

import type { BlockBlobClient, ContainerClient } from '@azure/storage-blob';

import { SharedClient } from '../remote/shared-client.js';
import { retrying, type RetryPolicy } from '../retry.js';
import { explainAzure, isAboutCredentials } from './azure-errors.js';
import type { AzureLocation } from './azure-location.js';
import { findAccess, type Access } from './credentials.js';

interface Connection {
  readonly sdk: ContainerClient;
  readonly access: Access;
}

/** What a request has to work with. `blob` is the one under its key. */
export interface Call {
  readonly container: ContainerClient;
  readonly blob: BlockBlobClient;
  readonly abortSignal: AbortSignal | undefined;
}

export type Request<T> = (call: Call) => Promise<T>;

/** The SDK's client for one location. */
export class Container {
  private readonly client: SharedClient<Connection>;

  constructor(
    readonly location: AzureLocation,
    private readonly policy: RetryPolicy,
  ) {
    this.client = new SharedClient(location, {
      async connect() {
        const access = await findAccess(location, process.env);
        const { connect } = await import('./connection.js');
        return { sdk: await connect(location, access), access };
      },
      explain: (thrown, key, hasWorked) => explainAzure(thrown, location, key, hasWorked),
      isAboutCredentials,
      hasOtherCredentials: (fresh, refused) => !isDeepStrictEqual(fresh.access, refused.access),
    });
  }

  /** Makes one attempt. A request with a `kind` may be sent a second time while the first is slow. */
  send<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    const name = this.location.prefix + key;
    const attempt = ({ sdk }: Connection, abortSignal?: AbortSignal): Promise<T> =>
      request({
        container: sdk,
        get blob() {
          return sdk.getBlockBlobClient(name);
        },
        abortSignal,
      });
    return this.client.send(key, attempt, kind);
  }

  /** For one of a call's many requests, so that a passing error does not send it back to the first. */
  persist<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    return retrying(this.policy, () => this.send(key, request, kind));
  }
}
