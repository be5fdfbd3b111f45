import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { expandSettings } from '#postgres/client/conninfo';
import { quoteShellWord } from '#postgres/conf/conf-file';

import type { FinishingScript, RescueRequest, RescueResult } from './rescue-request.js';

const MAX_NAMED = 3;

/** Tells the user how to go on. `taken` are the tables whose old names are in use. */
export async function whatNext(
  { database, to }: RescueRequest,
  script: Omit<FinishingScript, 'command'> | undefined,
  taken: readonly string[],
): Promise<Pick<RescueResult, 'script' | 'next'>> {
  if ('file' in to) {
    return { next: `Load the file with: psql -X -d DATABASE -f ${quoteShellWord(to.file)}` };
  }
  const settings = await expandSettings(inDatabase(to.connection, database));
  const command = psqlCommand(settings, database, script!.path, {
    ...process.env,
    ...settings.variables,
  });
  return { script: { ...script!, command }, next: adviceFor(taken) };
}

export function adviceFor(taken: readonly string[]): string {
  if (taken.length === 0) return 'Look at the tables, then put them into place with this command.';
  const more = taken.length > MAX_NAMED ? ` and ${taken.length - MAX_NAMED} more` : '';
  const names = `${taken.slice(0, MAX_NAMED).join(', ')}${more}`;
  return `The database still has ${names}. To take changes back there, use "pgmuster revert". To replace a table, drop it and run this command.`;
}

/** The command that runs a file in the database that the rescue wrote to. It has no password. */
export function psqlCommand(
  { host, port, localPort, username }: ConnectionSettings,
  database: string,
  path: string,
  env: NodeJS.ProcessEnv,
): string {
  const given = {
    '-h': host || env.PGHOST,
    '-p': port ?? (env.PGPORT || (host || env.PGHOST ? undefined : localPort)),
    '-U': username || env.PGUSER,
    // psql would take such a name for a connection string.
    '-d': /=|^postgres(?:ql)?:/.test(database) ? inDatabase({}, database).dbname : database,
    '-f': path,
  };
  const words = Object.entries(given).flatMap(([flag, value]) =>
    value ? [flag, quoteShellWord(String(value))] : [],
  );
  return `psql -X ${words.join(' ')}`;
}
