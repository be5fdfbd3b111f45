import { isDeepStrictEqual } from 'node:util';

import type { BlockBlobClient, ContainerClient } from '@azure/storage-blob';

import { PgmusterError } from '#common/errors';

import { retrying, type RetryPolicy } from '../retry.js';
import { Pace } from '../remote/pace.js';
import { explainAzure, isAboutCredentials } from './azure-errors.js';
import type { AzureLocation } from './azure-location.js';
import { findAccess, type Access } from './credentials.js';

interface Client {
  readonly sdk: ContainerClient;
  readonly access: Access;
  readonly pace: Pace;
  hasWorked: boolean;
}

/** A process opens the same store many times, and should keep its connections and its token. */
const clients = new Map<string, Promise<Client>>();

/** What a request has to work with. `blob` is the one under its key. */
export interface Call {
  readonly container: ContainerClient;
  readonly blob: BlockBlobClient;
  readonly abortSignal: AbortSignal | undefined;
}

export type Request<T> = (call: Call) => Promise<T>;

/** The SDK's client for one location. */
export class Container {
  private readonly name: string;

  constructor(
    readonly location: AzureLocation,
    private readonly policy: RetryPolicy,
  ) {
    this.name = JSON.stringify(location);
  }

  /**
   * Makes one attempt, and gives its failure a code and a hint. A request with a `kind` may be sent
   * a second time while the first is slow.
   */
  async send<T>(key: string, request: Request<T>, kind?: string): Promise<T> {
    const { location, name } = this;
    if (!clients.has(name)) clients.set(name, this.open());
    const client = await clients.get(name)!.catch((error: unknown) => {
      clients.delete(name);
      throw explainAzure(error, location, key, false);
    });
    const attempt = (abortSignal?: AbortSignal): Promise<T> =>
      request({
        container: client.sdk,
        get blob() {
          return client.sdk.getBlockBlobClient(location.prefix + key);
        },
        abortSignal,
      });

    try {
      const result = await (kind === undefined ? attempt() : client.pace.race(kind, attempt));
      client.hasWorked = true;
      return result;
    } catch (thrown) {
      const error = explainAzure(thrown, location, key, client.hasWorked);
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
    const access = await findAccess(this.location, process.env);
    const { connect } = await import('./connection.js');
    const sdk = await connect(this.location, access);
    return { sdk, access, pace: new Pace(), hasWorked: false };
  }

  /** Reads the credentials anew, and says whether there are others than those that were refused. */
  private async renew(refused: Client): Promise<boolean> {
    const fresh = await this.open().catch(() => undefined);
    if (!fresh || isDeepStrictEqual(fresh.access, refused.access)) return false;
    clients.set(this.name, Promise.resolve({ ...fresh, hasWorked: refused.hasWorked }));
    return true;
  }
}
