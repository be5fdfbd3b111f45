import type { PgmusterError } from '#common/errors';

import { Pace } from './pace.js';

/** What differs between one store's SDK and another's. */
export interface Driver<Connection> {
  /** It loads the SDK, which takes longer than most commands on a directory take to run. */
  connect(): Promise<Connection>;
  /** Gives a failure its code and hint. `hasWorked` says whether any request has succeeded. */
  explain(thrown: unknown, key: string, hasWorked: boolean): PgmusterError;
  isAboutCredentials(thrown: unknown): boolean;
  /** It may throw why there are none now, which then is the request's failure. */
  hasOtherCredentials(
    fresh: Connection,
    refused: Connection,
    refusal: unknown,
  ): boolean | Promise<boolean>;
}

interface Client<Connection> {
  readonly connection: Connection;
  readonly pace: Pace;
  hasWorked: boolean;
  renewal?: Promise<Client<Connection> | undefined>;
}

/** By location. A process opens the same store many times, and should keep its connections and credentials. */
const clients = new Map<string, Promise<Client<unknown>>>();

/** The process's one client of an SDK for a location, which is made anew when its credentials change. */
export class SharedClient<Connection> {
  private readonly name: string;

  constructor(
    location: object,
    private readonly driver: Driver<Connection>,
  ) {
    this.name = JSON.stringify(location);
  }

  /**
   * Makes one attempt, and gives its failure a code and a hint. A request with a `kind` may be sent
   * a second time while the first is slow.
   *
   * Refused credentials are renewed once. A role gives every client a new key, so that the next
   * credentials differ does not mean that they would do.
   */
  async send<T>(
    key: string,
    request: (connection: Connection, signal?: AbortSignal) => Promise<T>,
    kind?: string,
  ): Promise<T> {
    const { driver, name } = this;
    if (!clients.has(name)) clients.set(name, this.open());
    const client = (await clients.get(name)!.catch((error: unknown) => {
      clients.delete(name);
      throw driver.explain(error, key, false);
    })) as Client<Connection>;

    const attempt = async (one: Client<Connection>): Promise<T> => {
      const { connection, pace } = one;
      const result = await (kind === undefined
        ? request(connection)
        : pace.race(kind, (signal) => request(connection, signal)));
      one.hasWorked = true;
      return result;
    };
    try {
      return await attempt(client).catch(async (thrown: unknown) => {
        const fresh = driver.isAboutCredentials(thrown) && (await this.renew(client, thrown));
        if (!fresh) throw thrown;
        return attempt(fresh);
      });
    } catch (thrown) {
      throw driver.explain(thrown, key, client.hasWorked);
    }
  }

  private async open(): Promise<Client<Connection>> {
    return { connection: await this.driver.connect(), pace: new Pace(), hasWorked: false };
  }

  /** A client with other credentials than those that were refused, if there are any. Requests that are refused together share it. */
  private renew(
    refused: Client<Connection>,
    refusal: unknown,
  ): Promise<Client<Connection> | undefined> {
    const fetch = async (): Promise<Client<Connection> | undefined> => {
      const opened = await this.open().catch(() => undefined);
      if (
        !opened ||
        !(await this.driver.hasOtherCredentials(opened.connection, refused.connection, refusal))
      ) {
        return undefined;
      }
      const fresh = { ...opened, hasWorked: refused.hasWorked };
      clients.set(this.name, Promise.resolve(fresh));
      return fresh;
    };
    return (refused.renewal ??= fetch().finally(() => (refused.renewal = undefined)));
  }
}
