import { hasWalRange } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';
import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';
import { signalServer } from '#postgres/server/postmaster';

import { DRILL_PORT } from '../drill/isolation.js';
import { clearDrill } from '../drill/scratch.js';
import type { Operation } from '../operation.js';
import { restorePart, type AtTarget } from '../partial/restore-part.js';
import { withTemplates, type Selection } from '../partial/selection.js';
import { filesOf } from './drops/losses.js';
import type { Accident, Transaction } from './find/accident.js';
import { locateRows, type Located } from './find/row-changes.js';
import type { LiveDatabase } from './live-database.js';
import { Moments, NotReadable } from './moments.js';
import { justBefore } from './read-versions.js';
import type { RevertRequest } from './revert-request.js';

/** Restores the catalogs and the damaged tables, and replays them to just before the first commit. */
export async function startScratchServer(
  op: Operation,
  { scratch, pgBin, livePgdata, database }: RevertRequest,
  live: LiveDatabase,
  accident: Accident,
): Promise<{ moments: Moments; transactions: Located[] }> {
  const first = accident.transactions[0]!;
  const lsn = BigInt(accident.transactions.at(-1)!.lsn);
  const { backups } = await op.repository.records.load();
  const passOver = backups
    .filter((backup) => hasWalRange(backup) && backup.wal.stop > first.lsn)
    .map(({ id }) => id);

  for (let isRetry = false; ; isRetry = true) {
    const part = await restorePart(op, {
      request: {
        pgdata: scratch,
        pgBin,
        target: { point: { kind: 'lsn', lsn }, timeline: live.timeline, action: 'pause' },
        copyPort: DRILL_PORT,
        part: { pgdata: livePgdata, timeline: live.timeline },
      },
      passOver,
      choose: (at) => chooseFiles(at, live.database, accident.transactions),
    }).catch((error: unknown) => {
      throw isRetry && !op.signal.aborted ? neverReadable(first.xid, error) : error;
    });

    // The restore, the places of the rows and then the rows each need memory, and so come one after another.
    // Threads give theirs back only when they end.
    await op.pool.stop();
    const transactions = await locateRows(op, accident);
    await op.pool.stop();

    try {
      const moments = await Moments.begin(op, part, database, justBefore(transactions[0]!));
      return { moments, transactions };
    } catch (error) {
      // A standby allows no queries while a transaction with over 64 subtransactions that it did not see begin is open.
      if (!(error instanceof NotReadable)) throw error;
      op.log(
        'info',
        'that backup was taken in the middle of a long transaction, so an older one is tried',
      );
      passOver.push(part.plan.chain[0]!.id);
      await clearDrill(scratch);
    }
  }
}

/** Frees its memory while the user is asked. Its directory stays, since the rows that were read lie there. */
export async function stopScratchServer(moments: Moments, scratch: string): Promise<void> {
  await moments[Symbol.asyncDispose]();
  await signalServer(scratch, 'SIGQUIT');
}

async function chooseFiles(
  { replica }: AtTarget,
  database: number,
  transactions: readonly Transaction[],
): Promise<{ selection: Selection }> {
  const catalogs = (await replica.relations(database)).filter(({ oid }) => oid < FIRST_USER_OID);
  const filenodes = new Set([
    ...catalogs.map(({ filenode }) => filenode),
    ...replica.mappedFilenodes(database),
    ...transactions.flatMap(({ leaves }) => leaves.flatMap(({ files }) => files)),
    ...transactions.flatMap(({ losses }) => filesOf(losses)),
    ...transactions.flatMap(({ restarted }) => restarted.map(({ filenode }) => filenode)),
  ]);
  return { selection: { databases: withTemplates([database], replica.templates), filenodes } };
}

function neverReadable(xid: number, cause: unknown): PgmusterError {
  return new PgmusterError(
    'REVERT_REFUSED',
    `a transaction with many subtransactions was open from every usable backup until transaction ${xid}`,
    {
      facts: { xid },
      hint: `Nothing was written. "pgmuster rescue" brings whole tables back as they were; give it --before ${xid}.`,
      cause,
    },
  );
}
