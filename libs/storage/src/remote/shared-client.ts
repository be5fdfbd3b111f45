import { PgmusterError } from '#common/errors';

import { Pace } from './pace.js';

/** What differs between one store's SDK and another's. */
export interface Driver<Connection> {
  /** It loads the SDK, which takes longer than most commands on a directory take to run. */
  connect(): Promise<Connection>;
  /** Gives a failure its code and hint. `hasWorked` says whether any request has succeeded. */
  explain(thrown: unknown, key: string, hasWorked: boolean): PgmusterError;
  isAboutCredentials(thrown: unknown): boolean;
  hasOtherCredentials(fresh: Connection, refused: Connection): boolean | Promise<boolean>;
}

interface Client<Connection> {
  readonly connection: Connection;
  readonly pace: Pace;
  hasWorked: boolean;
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

    try {
      const { connection, pace } = client;
      const result = await (kind === undefined
        ? request(connection)
        : pace.race(kind, (signal) => request(connection, signal)));
      client.hasWorked = true;
      return result;
    } catch (thrown) {
      const error = driver.explain(thrown, key, client.hasWorked);
      if (!driver.isAboutCredentials(thrown) || !(await this.renew(client))) throw error;
      throw new PgmusterError('STORAGE_UNAVAILABLE', error.message, error);
    }
  }

  private async open(): Promise<Client<Connection>> {
    return { connection: await this.driver.connect(), pace: new Pace(), hasWorked: false };
  }

  /** Fetches the credentials anew, and says whether there are others than those that were refused. */
  private async renew(refused: Client<Connection>): Promise<boolean> {
    const fresh = await this.open().catch(() => undefined);
    if (!fresh || !(await this.driver.hasOtherCredentials(fresh.connection, refused.connection))) {
      return false;
    }
    clients.set(this.name, Promise.resolve({ ...fresh, hasWorked: refused.hasWorked }));
    return true;
  }
}
