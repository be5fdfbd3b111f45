import { succeedsWithin } from '#common/concurrency';
import { SECOND } from '#common/units';

import type { ServerSettings } from '../settings.js';
import { Database } from './database.js';
import {
  startEmbeddedDatabase,
  type EmbeddedDatabase,
  type QueueLogin,
} from './embedded-database.js';

export interface ServerDatabase extends AsyncDisposable {
  readonly database: Database;
  /** Unset when the settings name a database. */
  readonly embedded: EmbeddedDatabase | undefined;
}

/** Opens the database that the settings name, or else starts the embedded one. */
export async function openServerDatabase(
  { databaseUrl, home }: ServerSettings,
  inherited?: QueueLogin,
): Promise<ServerDatabase> {
  await using opening = new AsyncDisposableStack();
  const embedded =
    databaseUrl === undefined
      ? opening.use(await startEmbeddedDatabase(home, inherited))
      : undefined;
  const database = await Database.open(databaseUrl ?? embedded!.url);
  // A transaction that waits for a store that hangs must not keep the server from stopping.
  opening.defer(async () => {
    await succeedsWithin(2 * SECOND, database.destroy());
  });

  const opened = opening.move();
  return { database, embedded, [Symbol.asyncDispose]: () => opened.disposeAsync() };
}
