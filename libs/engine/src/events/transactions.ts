import { nameOf } from '#catalog/backup-record';
import { hasCode, PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { xidPrecedes } from '#postgres/wal/record-kinds';
import type { History } from '#postgres/wal/timeline';

import type { Operation } from '../operation.js';
import type { WalSource } from '../wal/wal-source.js';
import type { CatalogReplica } from './catalog-replica.js';
import { followCatalogs, type Commit, type FollowRequest, type WalEnd } from './wal-follower.js';
import {
  WalSearch,
  isAfterBackup,
  isPast,
  isWithin,
  type Chain,
  type Period,
  type Reach,
} from './wal-search.js';

export interface TransactionsRequest {
  /** An id may have its epoch, as pg_current_xact_id() gives it. */
  readonly which: { readonly xids: readonly number[] } | Period;
  /** The running server's data directory, if it is not the one that was last backed up. */
  readonly pgdata?: string;
  /** The running server's. It decides the history, since ids repeat after a failover. */
  readonly timeline?: number;
  /** Catalogs to keep up besides those that name tables. */
  readonly catalogs?: readonly number[];
}

export interface FoundTransactions<T> {
  /** In the order of their commits. */
  readonly found: T[];
  readonly history: History;
  /** Consecutive segments from number `first`. They hold all records of what was found, unless it `isOlder`. */
  readonly sources: WalSource[];
  readonly first: number;
  /** Where transactions may be missing, and why. */
  readonly warnings: string[];
  /** The WAL at hand ends before a commit that is surely past the period. */
  readonly isOpenEnded?: boolean;
  readonly reach: Reach;
}

/** Gets a commit with the catalogs as they were just before it. It may get the same one again, so it must be pure. */
export type Describe<T> = (replica: CatalogReplica, commit: Commit) => Promise<T | undefined>;

interface Question<T> {
  readonly op: Operation;
  readonly search: WalSearch;
  readonly catalogs: readonly number[] | undefined;
  readonly describe: Describe<T>;
}

interface Answer<T> {
  readonly found: T[];
  /** The backup from which they were found. */
  readonly chain: Chain;
  readonly warnings: string[];
  readonly isOpenEnded?: boolean;
}

/** Describes the transactions with some ids, or all that committed in a period, however small. */
export async function findTransactions<T>(
  op: Operation,
  request: TransactionsRequest,
  describe: Describe<T>,
): Promise<FoundTransactions<T>> {
  const { which, pgdata, timeline, catalogs } = request;
  const search = await WalSearch.open(op, { pgdata, timeline });
  const question = { op, search, catalogs, describe };
  const { chain, ...answer } =
    'xids' in which
      ? await findByIds(question, new Set(which.xids.map((xid) => xid % 2 ** 32)))
      : await findInPeriod(question, which);
  const { history } = search;
  return {
    ...answer,
    history,
    sources: search.sourcesOf(chain),
    first: search.startOf(chain),
    reach: search.reachSince('since' in which ? which.since : 0),
  };
}

async function followRequest<T>(
  { op, search, catalogs }: Question<T>,
  chain: Chain,
): Promise<FollowRequest> {
  const image = await op.source.files(chain);
  return { chain, image, sources: search.sourcesOf(chain), catalogs, index: 'ignore' };
}

async function findInPeriod<T>(question: Question<T>, period: Period): Promise<Answer<T>> {
  const { op, search, describe } = question;
  const { stretches, warnings } = await search.stretchesSince(period.since, async (chain) =>
    followCatalogs(op, await followRequest(question, chain), async (replica, replay) => {
      const found: T[] = [];
      let hasOlder = false;
      const end = await replay({
        minRows: 0,
        isPast: (time) => isPast(period, time),
        async commit(commit) {
          if (!isAfterBackup(chain, commit.lsn) || !isWithin(period, commit.time)) return;
          hasOlder ||= commit.isOlder;
          const described = await describe(replica, commit);
          if (described !== undefined) found.push(described);
        },
      });
      return { found, chain, end, hasOlder };
    }),
  );

  const [fruitful = stretches[0], next] = stretches.filter(({ found }) => found.length > 0);
  if (next) {
    throw new PgmusterError(
      'WAL_GAP',
      `the transactions lie on both sides of a gap: ${warnings[0]}`,
      {
        hint: `Ask for the time after ${nameOf(next.chain[0]!)} first, and then for the time before the gap.`,
      },
    );
  }
  if (period.since < search.earliest) {
    warnings.push(
      `the oldest backup ended at ${formatIsoTime(search.earliest)}, so no earlier transaction is found`,
    );
  }
  const isOpenEnded = stretches.at(-1)?.end !== undefined;
  return {
    found: fruitful?.found ?? [],
    chain: fruitful?.chain ?? search.chains[0]!,
    warnings,
    isOpenEnded,
  };
}

/** What a search from one backup has learnt of some ids. */
interface Pass<T> {
  readonly found: T[];
  /** The ids that have not committed between the end of the backup and the end of its WAL. */
  readonly missing: ReadonlySet<number>;
  /** The ids that were given out before the backup began, or that committed while it ran. */
  readonly older: ReadonlySet<number>;
  readonly end: WalEnd;
}

/** Goes back from the newest backup until one began before all of the transactions. */
async function findByIds<T>(question: Question<T>, xids: ReadonlySet<number>): Promise<Answer<T>> {
  const { search } = question;
  const chains = [...search.chains];
  const warnings = [...search.warnings];
  const seen = new Set<number>();

  for (let at = chains.length - 1; ; at--) {
    const chain = chains[at]!;
    const canGoBack = search.reaches(chains[at - 1], chain);
    let pass: Pass<T>;
    try {
      pass = await passFrom(question, chain, xids, canGoBack);
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA') || chains.length === 1) throw error;
      warnings.push(`passing over ${nameOf(chain[0]!)}: ${error.message}`);
      chains.splice(at, 1);
      // The backup after the damaged one may now be the earliest that there is to use.
      at = Math.min(at + 1, chains.length);
      continue;
    }

    const { found, missing, older, end } = pass;
    if (canGoBack && older.size > 0) continue;
    if (missing.size === 0) return { found, chain, warnings };
    for (const xid of xids) if (!missing.has(xid)) seen.add(xid);
    if (at > 0 && missing.values().some((xid) => older.has(xid))) continue;

    const xid = missing.values().find((one) => !seen.has(one));
    if (xid === undefined) throw onBothSides(xids);
    throw notFound(search, xid, older.has(xid), end && search.gapAt(end));
  }
}

/** With `canGoBack`, it gives up as soon as one of the ids turns out to be older. */
async function passFrom<T>(
  question: Question<T>,
  chain: Chain,
  xids: ReadonlySet<number>,
  canGoBack: boolean,
): Promise<Pass<T>> {
  const { op, describe } = question;
  return followCatalogs(op, await followRequest(question, chain), async (replica, replay) => {
    const found: T[] = [];
    const missing = new Set(xids);
    const older = new Set<number>();
    const end = await replay({
      minRows: Infinity,
      xids,
      isPast(_time, firstWhole) {
        for (const xid of missing) {
          if (firstWhole !== undefined && xidPrecedes(xid, firstWhole)) older.add(xid);
        }
        return missing.size === 0 || (canGoBack && older.size > 0);
      },
      abort(ended) {
        throw rolledBack(ended.find((xid) => xids.has(xid))!);
      },
      async commit(commit) {
        const { xid, subtransactions, lsn, isOlder } = commit;
        const part = subtransactions.find((one) => xids.has(one));
        if (part !== undefined) throw onlyAPart(part, xid);
        if (!missing.has(xid)) return;
        if (isOlder || !isAfterBackup(chain, lsn)) older.add(xid);
        if (!isAfterBackup(chain, lsn)) return;

        missing.delete(xid);
        const described = await describe(replica, commit);
        if (described !== undefined) found.push(described);
      },
    });
    return { found, missing, older, end };
  });
}

function rolledBack(xid: number): PgmusterError {
  return new PgmusterError(
    'NOT_AT_TARGET',
    `transaction ${xid} was rolled back, so it changed nothing`,
    {
      facts: { xid },
      hint: '"pgmuster events" lists the transactions that did harm.',
    },
  );
}

function onlyAPart(xid: number, parent: number): PgmusterError {
  return new PgmusterError('NOT_AT_TARGET', `${xid} is a subtransaction of transaction ${parent}`, {
    facts: { xid, parent },
    hint: `Give --xid ${parent}, which stands for all that was committed with it.`,
  });
}

function onBothSides(xids: ReadonlySet<number>): PgmusterError {
  return new PgmusterError('WAL_GAP', 'the transactions lie on both sides of a gap in the WAL', {
    facts: { xids: [...xids].join(', ') },
    hint: 'Ask for them one at a time, the latest first.',
  });
}

function notFound(
  search: WalSearch,
  xid: number,
  isOlder: boolean,
  gap: string | undefined,
): PgmusterError {
  const { timeline } = search.history;
  const causes = [
    isOlder &&
      `It may have committed before the oldest backup ended, at ${formatIsoTime(search.earliest)}.`,
    search.hasGenerations &&
      'It may be from across a pg_upgrade: "pgmuster events" and "pgmuster rescue" reach those with --generation, and a revert cannot.',
    gap && `It may be lost in a gap: ${gap}.`,
    !search.isLive &&
      "Only archived WAL was read; on the server's host, -D PGDATA adds the latest.",
    'A transaction that is still open has no commit yet. "pgmuster events" lists ids.',
  ];
  return new PgmusterError(
    'NOT_AT_TARGET',
    `the WAL of timeline ${timeline} has no commit of transaction ${xid}`,
    { facts: { xid, timeline }, hint: causes.filter(Boolean).join(' ') },
  );
}
