import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import type { RevertSummary } from '#catalog/revert';
import { PgmusterError, hasCode, messageOf } from '#common/errors';
import { sum } from '#common/units';
import type { Session } from '#postgres/client/session';
import { parseLsn } from '#postgres/wal/lsn';
import { timelineOfName } from '#postgres/wal/wal-name';
import type { RevertRecord } from '#repository/records/revert-log';

import type { Operation } from '../operation.js';
import { NO_DROPS, addCounts, shareOfDrops, type DropShare } from './drops/drop-share.js';
import type { Accident } from './find/accident.js';
import { DoneChanges, committedIn, rangesOf, readLedger, shortXid } from './ledger.js';
import type { LiveDatabase } from './live-database.js';
import { resolveConstraints, tablesToLock } from './merge/constraints.js';
import { openLiveTable } from './merge/live-table.js';
import { countRows, notesOn, samplesOf, writeConflicts } from './merge/report.js';
import { fillDefaults, lookUp, stage } from './merge/stage.js';
import { TableMerge } from './merge/table-merge.js';
import { writeRows } from './merge/write-rows.js';
import type { Damage, SequenceDamage } from './read-versions.js';
import { blame } from './refusal.js';
import type { RevertRequest, RevertResult } from './revert-request.js';
import { Spool } from './spool.js';
import { Successors } from './successors.js';

const LISTED_XIDS = 100;
/** The advisory lock that lets one revert at a time write to a database: "pgmu" and "rvrt". */
const REVERT_LOCK = '1885826421, 1920365172';

/** All that is known before the running database is looked at. */
export interface Evidence {
  readonly op: Operation;
  readonly request: RevertRequest;
  readonly live: LiveDatabase;
  readonly accident: Accident;
  readonly damage: Damage;
  /** Holds the versions that `damage` points to. */
  readonly versions: Spool;
  readonly conflictsFile: string;
  /** The tables that must be locked whole, as far as earlier merges have found out. */
  readonly lockedTables: Set<string>;
}

/** Merges without locking a row or writing one. All its queries see the same moment. */
export async function preview(evidence: Evidence): Promise<RevertResult> {
  const { session } = evidence.live;
  using present = presentRows(evidence);
  await session.begin('REPEATABLE READ');
  try {
    const merges = await mergeAll(evidence, present, false);
    await resolveConstraints(session, merges, false);
    return await report(evidence, merges, await dropsOf(evidence, 'preview'));
  } finally {
    await session.rollback();
  }
}

/**
 * Merges again with the rows locked, and writes them, in one transaction. The outcome stays
 * `preview` when conflicts refuse the revert.
 */
export async function write(evidence: Evidence): Promise<RevertResult> {
  return (await tryToWrite(evidence)) ?? write(evidence);
}

/**
 * Tables are locked before rows. The other way round, a writer that waits for a row would hold its
 * table, and a busy table could never be had. So it gives up when it finds another table to lock.
 */
async function tryToWrite(evidence: Evidence): Promise<RevertResult | undefined> {
  const { live, request, damage, lockedTables } = evidence;
  const { session } = live;
  using present = presentRows(evidence);
  await session.begin('READ COMMITTED');
  try {
    await takeTurn(session);
    const locked = [...lockedTables];
    for (const table of locked) {
      await session
        .query(`LOCK TABLE ${table} IN SHARE ROW EXCLUSIVE MODE`)
        .catch(blame(table.replace(/^ONLY /, '')));
    }
    const merges = await mergeAll(evidence, present, true);
    if (lockedTables.size > locked.length) return undefined;
    await resolveConstraints(session, merges, true);
    const planned = await report(evidence, merges, await dropsOf(evidence, 'preview'));
    if (!mayCommit(planned.summary, request)) return planned;

    for (const sequence of damage.sequences) await advanceSequence(session, sequence);
    for (const merge of merges) {
      await writeRows(session, merge).catch(blame(merge.damage.shape.name));
    }
    // Some conflicts of dropped tables show only once their rows are in place.
    const drops = await dropsOf(evidence, 'write');
    const { summary, samples } =
      drops === NO_DROPS ? planned : await report(evidence, merges, drops);
    if (!mayCommit(summary, request)) return { summary, samples };

    const { xid, notes } = await commit(evidence, merges, drops);
    return {
      summary: { ...summary, outcome: 'reverted', xid, notes: [...summary.notes, ...notes] },
      samples,
    };
  } finally {
    await session.rollback();
  }
}

export function isRefused({ tables }: RevertSummary, { onConflict }: RevertRequest): boolean {
  return onConflict === 'refuse' && tables.some(({ conflicts }) => conflicts > 0);
}

function mayCommit(summary: RevertSummary, request: RevertRequest): boolean {
  return summary.outcome !== 'unchanged' && !isRefused(summary, request);
}

async function dropsOf(evidence: Evidence, step: 'preview' | 'write'): Promise<DropShare> {
  const { op, request, live, accident, damage } = evidence;
  const { transactions, history } = accident;
  if (damage.drops.length === 0) return NO_DROPS;
  const ledger = await committedIn(
    live.session,
    await readLedger(op, history, transactions[0]!.lsn),
  );
  return shareOfDrops({ request, live, transactions, drops: damage.drops, ledger }, step);
}

function presentRows({ request, live }: Evidence): Spool {
  return new Spool(join(request.scratch, 'pgmuster_present'), live.encoding.name);
}

async function takeTurn(session: Session): Promise<void> {
  const { isOurs } = await session.one<{ isOurs: boolean }>(
    `SELECT pg_try_advisory_xact_lock(${REVERT_LOCK}) AS "isOurs"`,
  );
  if (isOurs) return;
  throw new PgmusterError('REVERT_REFUSED', 'another revert is writing to this database', {
    hint: 'Nothing was written. Run it again when that one has ended: what that has taken back is not taken back twice.',
  });
}

async function mergeAll(evidence: Evidence, present: Spool, locks: boolean): Promise<TableMerge[]> {
  const { op, live, accident, damage, versions, request } = evidence;
  const { session } = live;
  const ledger = await readLedger(op, accident.history, accident.transactions[0]!.lsn);
  const committed = await committedIn(session, ledger);
  const done = new DoneChanges(committed);
  const successors = new Successors(committed);

  const merges: TableMerge[] = [];
  for (const table of damage.tables) {
    const open = async (): Promise<TableMerge> => {
      const found = await openLiveTable(
        session,
        table,
        successors,
        present,
        locks ? 'ROW EXCLUSIVE' : 'ACCESS SHARE',
      );
      const merge = new TableMerge(table, found, versions, present, done);
      await lookUp(session, merge, locks);
      await stage(session, merge, request.onConflict === 'overwrite');
      if (locks) await fillDefaults(session, merge);
      return merge;
    };
    merges.push(await open().catch(blame(table.shape.name)));
  }
  for (const table of tablesToLock(merges)) evidence.lockedTables.add(table);
  return merges;
}

async function report(
  evidence: Evidence,
  merges: readonly TableMerge[],
  drops: DropShare,
): Promise<RevertResult> {
  const { request, accident, live, conflictsFile } = evidence;
  const { transactions } = accident;
  const tables = addCounts(merges.filter(({ count }) => count > 0).map(countRows), drops.tables);
  const conflicts = sum(tables, (table) => table.conflicts);
  const written = sum(tables, ({ inserted, updated, deleted }) => inserted + updated + deleted);
  if (conflicts > 0) await writeConflicts(conflictsFile, merges, drops.conflictLines);
  else await rm(conflictsFile, { force: true });

  const earlier = [...new Set(merges.flatMap(({ doneBy }) => [...doneBy]))].toSorted(
    (a, b) => a - b,
  );
  const altering = transactions.filter(
    ({ changesDefinitions, losses }) => changesDefinitions && !losses,
  );
  const notes = [
    ...earlier.map((xid) => `what the revert ${xid} has taken back is left alone`),
    ...altering
      .slice(0, 1)
      .map(({ xid }) => `transaction ${xid} changed definitions too, and those stay as they are`),
    ...merges.flatMap(notesOn),
    ...drops.notes,
  ];
  const mustAct =
    written > 0 || drops.record.length > 0 || (conflicts > 0 && request.onConflict === 'refuse');
  return {
    summary: {
      database: request.database,
      outcome: mustAct ? 'preview' : 'unchanged',
      xid: null,
      transactions: transactions.length,
      xids: transactions.slice(0, LISTED_XIDS).map(({ xid }) => xid),
      tables: tables.toSorted((a, b) => a.table.localeCompare(b.table)),
      objects: drops.objects,
      notes: [...new Set(notes)],
      conflictsFile: conflicts > 0 ? conflictsFile : undefined,
    },
    samples: merges
      .toSorted((a, b) => a.live.shape.name.localeCompare(b.live.shape.name))
      .flatMap((merge) => samplesOf(merge, live.encoding.id))
      .concat(drops.samples),
  };
}

/** Rows that come back would else meet their ids again. A sequence that is further on by now stays. */
async function advanceSequence(session: Session, { oid, value }: SequenceDamage): Promise<void> {
  await session.query(
    `SELECT setval(seqrelid, $2) FROM pg_sequence WHERE seqrelid = $1 AND $2 BETWEEN seqmin AND seqmax
       AND coalesce(sign(seqincrement) * ($2::bigint::numeric - pg_sequence_last_value(seqrelid)) > 0, true)`,
    [oid, value],
  );
}

/** The record comes first: one without its commit is harmless, and a commit without its record could be repeated. */
async function commit(
  { op, live }: Evidence,
  merges: readonly TableMerge[],
  drops: DropShare,
): Promise<{ xid: number; notes: string[] }> {
  const { session } = live;
  const { xid, lsn, segment } = await session.one<{ xid: string; lsn: string; segment: string }>(
    `SELECT txid_current() AS xid, pg_current_wal_insert_lsn() AS lsn, pg_walfile_name(pg_current_wal_lsn()) AS segment`,
  );
  const parts = merges.flatMap(partsOf);
  const record = {
    xid,
    timeline: timelineOfName(segment),
    lsn: Number(parseLsn(lsn)),
    parts,
    drops: drops.record,
    successors: drops.successors ?? [],
  };
  const notes = await op.repository.reverts.add(record).then(
    () => [],
    (error: unknown) => {
      op.signal.throwIfAborted();
      return [
        `DO NOT RUN IT AGAIN: the repository could not record this revert (${messageOf(error)})`,
      ];
    },
  );

  // These rows are the user's, and as safe as the server makes any.
  await session.query('SET LOCAL synchronous_commit TO DEFAULT');
  await session.commit().catch((error: unknown) => {
    if (!hasCode(error, 'SESSION_LOST')) throw error;
    throw error.amended({
      facts: { xid: shortXid(xid) },
      hint: 'The revert may have committed or not. Run it again, which finds out, and takes nothing back twice.',
    });
  });
  return { xid: shortXid(xid), notes };
}

function partsOf(merge: TableMerge): RevertRecord['parts'] {
  const marks = merge.doneMarks();
  const table = merge.damage.shape.oid;
  return merge.damage.shares
    .map(({ xid, lsn, first, end }) => ({
      xid,
      lsn,
      table,
      done: rangesOf(marks.subarray(first, end)),
    }))
    .filter(({ done }) => done.length > 0);
}
