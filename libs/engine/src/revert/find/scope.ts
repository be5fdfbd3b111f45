import type { WantedRevert } from '#catalog/revert-fields';
import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { formatTableName, isNamed, readingsOf } from '#postgres/catalogs/identifiers';

import { apartFromLosses, assertNoRowsBeforeDrop, wantedLosses } from '../drops/scope-losses.js';
import { refuseTable } from '../refusal.js';
import { nameOfTable, type Leaf, type Transaction } from './describe.js';

type Scope = Pick<WantedRevert, 'which' | 'tables' | 'exceptTables'> & {
  readonly database: string;
};

type Named = Pick<Leaf, 'names'>;

function isCalled({ names }: Named, typed: readonly string[] = []): boolean {
  return typed.flatMap(readingsOf).some((wanted) => names.some((name) => isNamed(name, wanted)));
}

/** Whether a transaction is one of those that are asked for. In a span, the table and the kind decide. */
export function isPicked({ database, leaves }: Transaction, scope: Scope): boolean {
  const { which, tables } = scope;
  if ('xids' in which) return true;
  return (
    database?.name === scope.database &&
    leaves.some((leaf) => leaf.kinds.includes(which.kind) && isCalled(leaf, tables))
  );
}

/** Leaves each transaction with the tables that are to be taken back, or refuses. */
export function narrow<T extends Transaction>(found: readonly T[], scope: Scope): T[] {
  const transactions = found.map(apartFromLosses);
  for (const transaction of transactions) assertUsable(transaction, scope.database);
  const all = transactions.flatMap(({ leaves }) => leaves);
  const lost = transactions.flatMap(({ losses }) => losses?.relations ?? []);
  for (const typed of [...(scope.tables ?? []), ...(scope.exceptTables ?? [])]) {
    assertOneTable(typed, [...all, ...lost]);
  }

  const only = 'xids' in scope.which ? scope.tables : undefined;
  const isTaken = (leaf: Named): boolean =>
    (!only || isCalled(leaf, only)) && !isCalled(leaf, scope.exceptTables);
  const taken = new Set(all.filter(isTaken));
  const tables = new Set(taken.values().map(({ table }) => table));
  for (const leaf of all) {
    if (taken.has(leaf) && leaf.obstacle) {
      throw refuseTable(formatTableName(leaf.names.at(-1)!), leaf.obstacle);
    }
    if (!taken.has(leaf) && !leaf.obstacle && tables.has(leaf.table)) {
      throw refuseTable(
        nameOfTable(leaf),
        'only some of its partitions are named, and rows may have moved between them',
        'Name the partitioned table itself.',
      );
    }
  }
  const narrowed = transactions.map((one) => ({
    ...one,
    leaves: one.leaves.filter((leaf) => taken.has(leaf)),
    losses: wantedLosses(one.losses, isTaken, only !== undefined),
  }));
  assertNoRowsBeforeDrop(narrowed);
  return narrowed;
}

function assertUsable({ xid, database, isOlder, strayFile }: Transaction, wanted: string): void {
  if (database && database.name !== wanted) {
    throw new PgmusterError(
      'INVALID_ARGUMENT',
      `transaction ${xid} ran in the database "${database.name}", and not in "${wanted}"`,
      {
        facts: { xid, database: database.name },
        hint: 'Check the XID, and give its database with -d.',
      },
    );
  }
  if (strayFile !== undefined) {
    throw new PgmusterError(
      'REVERT_REFUSED',
      `transaction ${xid} wrote rows to a file whose table cannot be found`,
      {
        facts: { xid, filenode: strayFile },
        hint: 'Nothing was written. Check the backup with "pgmuster drill", and report this.',
      },
    );
  }
  if (isOlder) {
    throw new PgmusterError(
      'REVERT_REFUSED',
      `transaction ${xid} began before the WAL that is kept, so not all of its rows are known`,
      {
        facts: { xid },
        hint: `Nothing was written. "pgmuster rescue" brings whole tables back as they were; give it --before ${xid}.`,
      },
    );
  }
}

/** A misspelt name must not pass: the table that was to be left out would be written. */
function assertOneTable(typed: string, leaves: readonly Named[]): void {
  const names = leaves.flatMap((leaf) => leaf.names);
  const readings = readingsOf(typed);
  const meant = names.filter((name) => readings.some((wanted) => isNamed(name, wanted)));
  const found = [...new Set(meant.map(formatTableName))];
  if (found.length === 1) return;

  const facts = { table: typed };
  if (found.length > 1) {
    const hint = `Say which: ${found.slice(0, 10).join(', ')}.`;
    throw new PgmusterError('INVALID_ARGUMENT', `${typed} names several tables`, { facts, hint });
  }
  const known = [...new Set(names.map(formatTableName))];
  const near = didYouMean(typed, typed.includes('.') ? known : names.map(({ name }) => name));
  throw new PgmusterError(
    'INVALID_ARGUMENT',
    `no table ${typed} is among those that were changed`,
    {
      facts,
      hint: `${near}They are: ${known.slice(0, 10).join(', ') || 'none'}${known.length > 10 ? ' and more' : ''}.`,
    },
  );
}
