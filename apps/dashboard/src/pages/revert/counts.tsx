import type { ReactNode } from 'react';

import type { Schemas } from '../../api/client';
import { plural, sentence } from '../../format';
import { Table } from '../../ui/table';
import { Facts, linesOf } from '../../ui/values';
import { Words } from '../../ui/words';

export type Summary = Schemas['RevertDto'];
type Cause = keyof Schemas['RevertedTableDto']['causes'];

/** These follow a number of rows. */
const CAUSES: Readonly<Record<Cause, string>> = {
  changed: 'changed again since',
  gone: 'gone since',
  'key-taken': 'whose key or unique value another row has now',
  'parent-gone': 'whose parent row is gone',
  'has-children': 'that other rows refer to now',
  check: 'that would break a check',
};

export function total(
  { tables }: Summary,
  count: 'inserted' | 'updated' | 'deleted' | 'conflicts' | 'overwritten',
): number {
  return tables.reduce((rows, table) => rows + table[count], 0);
}

export function rowsWritten(summary: Summary): number {
  return total(summary, 'inserted') + total(summary, 'updated') + total(summary, 'deleted');
}

export function nameTransactions({ transactions, xids }: Summary): string {
  return transactions === 1 ? `transaction ${xids[0]}` : plural(transactions, 'transaction');
}

/** What a revert writes to each table, and what else the user must know. It holds no rows. */
export function Counts({ of, agent }: { of: Summary; agent: string | null }): ReactNode {
  const { tables, objects, notes, conflictsFile } = of;
  const number = (rows: number): string => rows.toLocaleString('en');
  const conflicts = tables.flatMap(({ table, causes }) =>
    Object.entries(causes).map(
      ([cause, rows]) => `${table}: ${plural(rows, 'row')} ${CAUSES[cause as Cause] ?? cause}`,
    ),
  );

  return (
    <>
      {tables.length > 0 && (
        <Table
          label="Rows by table"
          rows={tables}
          keyOf={({ table }) => table}
          columns={{
            Table: ({ table }) => <span className="wide">{table}</span>,
            'Put back': ({ inserted }) => number(inserted),
            'Changed back': ({ updated }) => number(updated),
            'Taken away': ({ deleted }) => number(deleted),
            'Right already': ({ unchanged }) => number(unchanged),
            'In conflict': ({ conflicts: rows }) =>
              rows > 0 ? <strong>{number(rows)}</strong> : '0',
          }}
        />
      )}
      <Facts
        of={{
          'Comes back': linesOf(objects),
          Conflicts: linesOf(conflicts),
          'Their rows': conflictsFile && (
            <>
              Each as it was before, after and now, in <code>{conflictsFile}</code> on the host of
              the agent {agent}
            </>
          ),
          Notes: linesOf(notes.map((note) => <Words key={note} of={sentence(note)} />)),
        }}
      />
    </>
  );
}
