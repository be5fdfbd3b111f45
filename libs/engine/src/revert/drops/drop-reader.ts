import { stat } from 'node:fs/promises';

import { PgmusterError, hasCode } from '#common/errors';
import { handOverTo, ifExists } from '#common/files';
import { formatTableName } from '#postgres/catalogs/identifiers';
import type { DumpSource } from '#postgres/dump/dump-schema';
import { findPgDump, type PgDump } from '#postgres/dump/find-pg-dump';

import type { Operation } from '../../operation.js';
import type { Transaction } from '../find/describe.js';
import type { RevertRequest } from '../revert-request.js';
import type { Drop } from './drop.js';
import { readDrop } from './read-drop.js';

/** Gathers what transactions dropped, while the scratch server is stepped past their commits. */
export class DropReader {
  /** In the order of their commits. */
  readonly drops: Drop[] = [];
  private finish: (() => Promise<Drop>) | undefined;

  private constructor(
    private readonly op: Operation,
    private readonly scratch: string,
    private readonly program: PgDump | undefined,
  ) {}

  /** Refuses at once, before anything is restored, if there is a drop and no pg_dump. */
  static async open(
    op: Operation,
    { scratch, pgBin }: RevertRequest,
    transactions: readonly Transaction[],
  ): Promise<DropReader> {
    const first = transactions.find(({ losses }) => losses);
    if (!first) return new DropReader(op, scratch, undefined);

    const { majorVersion } = op.repository.cluster;
    const program = await findPgDump(
      majorVersion,
      pgBin,
      handOverTo(await ifExists(stat(scratch))),
    );
    if (program) return new DropReader(op, scratch, program);
    throw new PgmusterError(
      'REVERT_REFUSED',
      `${subjectOf(first)} cannot come back: its definition needs pg_dump ${majorVersion}, which this host lacks`,
      {
        facts: { xid: first.xid, pgBin },
        hint: `Nothing was written. Install the client programs of PostgreSQL ${majorVersion}, or put their folder on PATH. "pgmuster rescue" brings tables back without pg_dump; give it --before ${first.xid}.`,
      },
    );
  }

  async readBefore({ session, connection }: DumpSource, transaction: Transaction): Promise<void> {
    const { xid, lsn, losses } = transaction;
    if (!losses) return;
    const { relations, columns } = losses;
    const program = { ...this.program!, owner: handOverTo(await stat(this.scratch)) };
    const source = { session, connection, program, spool: this.scratch, signal: this.op.signal };
    this.finish = await readDrop(source, {
      xid,
      lsn,
      relations: relations.filter(({ isDropped }) => isDropped).map(({ oid }) => oid),
      columns,
      wanted: new Set(relations.filter(({ isWanted }) => isWanted).map(({ oid }) => oid)),
    }).catch(unreadable(transaction));
  }

  async readAfter(transaction: Transaction): Promise<void> {
    if (transaction.losses) this.drops.push(await this.finish!().catch(unreadable(transaction)));
  }
}

function subjectOf({ xid, losses }: Transaction): string {
  const relation = losses?.relations.find(({ isWanted, isSequence }) => isWanted && !isSequence);
  if (!relation) return `what transaction ${xid} dropped`;
  const name = formatTableName(relation.names[0]!);
  return relation.isDropped ? name : `a column of ${name}`;
}

/** For `catch`. The error may be pg_dump's, which has a hint of its own. */
function unreadable(transaction: Transaction): (error: unknown) => never {
  return (error) => {
    if (!hasCode(error, 'QUERY_FAILED')) throw error;
    throw new PgmusterError(
      'REVERT_REFUSED',
      `${subjectOf(transaction)} cannot come back: ${error.message}`,
      {
        facts: { ...error.facts, xid: transaction.xid },
        hint: `Nothing was written. ${error.facts.sqlstate ? 'Check the backup with "pgmuster drill".' : error.hint}`,
      },
    );
  };
}
