import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { PG_ATTRIBUTE } from '#postgres/catalogs/column-rows';
import { PG_INDEX } from '#postgres/catalogs/system-rows';
import { formatLsn } from '#postgres/wal/lsn';
import type { History } from '#postgres/wal/timeline';

import { findTransactions } from '../../events/transactions.js';
import type { Operation } from '../../operation.js';
import type { WalSource } from '../../wal/wal-source.js';
import { assertNoRevertOfDrop } from '../drops/drop-share.js';
import { findLosses } from '../drops/find-losses.js';
import { isOwnTransaction, readLedger } from '../ledger.js';
import type { LiveDatabase } from '../live-database.js';
import type { RevertRequest } from '../revert-request.js';
import { describeTransaction, type Transaction } from './describe.js';
import { isPicked, narrow } from './scope.js';

export type { Leaf, Transaction } from './describe.js';

export interface Accident {
  /** In the order of their commits, with only the tables that are to be taken back. */
  readonly transactions: readonly Transaction[];
  readonly database: number;
  readonly history: History;
  /** Consecutive segments that hold all of it, from the one with the number `first`. */
  readonly sources: readonly WalSource[];
  readonly first: number;
}

/** Finds the transactions in the history of the running server, which is on `timeline`. */
export async function findAccident(
  op: Operation,
  request: RevertRequest,
  live: LiveDatabase,
): Promise<Accident> {
  const { which, livePgdata: pgdata } = request;
  const { found, history, sources, first, warnings, isOpenEnded } = await findTransactions(
    op,
    { which, pgdata, timeline: live.timeline, catalogs: [PG_INDEX, PG_ATTRIBUTE] },
    async (replica, commit) => {
      const transaction = await describeTransaction(replica, commit);
      if (!isPicked(transaction, request)) return undefined;
      const { database } = transaction;
      return {
        ...transaction,
        losses: database && (await findLosses(replica, commit, database.oid)),
      };
    },
  );

  const ledger = await readLedger(op, history, first * op.repository.cluster.walSegmentSize);
  let picked = found;
  if ('since' in which) {
    if (warnings.length > 0) {
      throw new PgmusterError('REVERT_REFUSED', `the span is not all known: ${warnings[0]}`, {
        hint: 'Nothing was written. Give a span that the WAL covers, which "pgmuster show windows" lists.',
      });
    }
    if (isOpenEnded && first + sources.length <= live.segment) {
      throw new PgmusterError(
        'REVERT_REFUSED',
        "the span's last transactions may be in WAL that is not archived yet",
        {
          hint: "Nothing was written. Run it on the server's host, and give its data directory with -D.",
        },
      );
    }
    // A span that reaches to now holds the reverts of it too.
    picked = found.filter((transaction) => !isOwnTransaction(ledger, transaction));
    if (picked.length === 0) throw nothingInSpan(request, which);
  }

  assertNoRevertOfDrop(picked, ledger);
  await assertHasCommitted(live, picked.at(-1)!);
  const transactions = narrow(picked, request);
  const stranger = transactions.find(({ database }) => database && database.oid !== live.database);
  if (stranger) {
    throw new PgmusterError(
      'REVERT_REFUSED',
      `transaction ${stranger.xid} ran in another database, which had this name then`,
      {
        facts: { xid: stranger.xid, database: request.database },
        hint: 'Nothing was written. "pgmuster rescue" brings its tables back as they were.',
      },
    );
  }
  return { transactions, database: live.database, history, sources, first };
}

/** A copy of the cluster's files has its identifier and its timeline, and may be older than the accident. */
async function assertHasCommitted(
  { session }: LiveDatabase,
  { xid, lsn }: Transaction,
): Promise<void> {
  const { isPast } = await session.one<{ isPast: boolean }>(
    'SELECT pg_current_wal_insert_lsn() > $1 AS "isPast"',
    [formatLsn(BigInt(lsn))],
  );
  if (isPast) return;
  throw new PgmusterError(
    'WRONG_CLUSTER',
    `that server has never had transaction ${xid}, so it is an older copy of the cluster`,
    {
      facts: { xid },
      hint: 'Nothing was written. Say where the cluster runs with -h and -p.',
    },
  );
}

function nothingInSpan(
  { database, tables = [] }: RevertRequest,
  { since, until, kind }: { since: number; until?: number; kind: string },
): PgmusterError {
  return new PgmusterError(
    'NOT_AT_TARGET',
    `no transaction of that span did any ${kind} in ${tables.join(' or ')}`,
    {
      facts: {
        database,
        since: formatIsoTime(since),
        until: until === undefined ? undefined : formatIsoTime(until),
      },
      hint: '"pgmuster events --by table" shows which tables were changed, and when.',
    },
  );
}
