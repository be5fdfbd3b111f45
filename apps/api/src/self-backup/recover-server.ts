import { PgmusterError } from '#common/errors';
import { formatLocalTime } from '#common/time';

import { openServerDatabase } from '../database/server-database.js';
import type { ServerSettings } from '../settings.js';
import type { CopyStore } from './copy-store.js';
import { describeFindings } from './recovery-report.js';
import { earlierRecovery, findSource, recover, rehearse } from './recovery.js';

/** All that `server --recover` does before the server starts as usual. Returns what to print. */
export async function recoverServer(
  settings: ServerSettings,
  given: CopyStore | undefined,
): Promise<string> {
  const earlier = await whenRecovered(settings);
  // The flag may have been left in a unit file, and then must not even need the store.
  if (earlier) return alreadyRecovered(earlier);

  const store = required(given);
  const source = await findSource(store);
  const { embeddedQueue } = source.copy;
  // Opened again, since an embedded database now takes the port that the agents know.
  await using open = await openServerDatabase(settings, embeddedQueue);
  const findings = await recover(open.database, store, source);
  if (!findings) return alreadyRecovered(new Date());

  const report = describeFindings(findings, 'recovered');
  const port = open.embedded?.queueLogin.port;
  if (!embeddedQueue || settings.queueUrl || port === embeddedQueue.port) return report;
  return `${report}\nWARNING: the queue is no longer on the port ${embeddedQueue.port}: change "queue" in each agent's file`;
}

/** `server --recover --dry-run`. It fails after printing if anything would be lost to damage. */
export async function rehearseRecovery(
  store: CopyStore | undefined,
  print: (text: string) => void,
): Promise<void> {
  const findings = await rehearse(required(store));
  print(describeFindings(findings, 'would recover'));
  if (findings.passedOver === 0 && findings.losses.size === 0) return;

  throw new PgmusterError('CORRUPT_DATA', "the server's backup is damaged", {
    hint: 'A recovery would bring back all the rest. While the server runs, give PGMUSTER_SELF_BACKUP a new place, and it writes everything anew.',
  });
}

async function whenRecovered(settings: ServerSettings): Promise<Date | undefined> {
  await using open = await openServerDatabase(settings);
  // In turn, since another instance may be replacing the tables.
  return await open.database.inTurn('recovery', earlierRecovery);
}

function alreadyRecovered(at: Date): string {
  return `this database was recovered at ${formatLocalTime(at.getTime())}, so --recover does nothing; a new recovery needs an empty one`;
}

function required(store: CopyStore | undefined): CopyStore {
  if (store) return store;
  throw new PgmusterError('INVALID_SETTINGS', '--recover needs PGMUSTER_SELF_BACKUP', {
    facts: { variable: 'PGMUSTER_SELF_BACKUP' },
    hint: 'Set it, and PGMUSTER_SELF_BACKUP_PASSPHRASE_FILE, as the lost server had them.',
  });
}
