import type { ReactNode } from 'react';
import { Link } from 'react-router';

import type { Schemas } from '../../api/client';
import { plural } from '../../format';
import { useMay } from '../../shell/session';
import { Table } from '../../ui/table';
import { Time } from '../../ui/values';
import { revertPage } from '../revert/address';

type Total = Schemas['TableTotalDto'];

const VERBS: Readonly<Record<Total['kind'], string>> = {
  delete: 'Deleted',
  update: 'Updated',
  insert: 'Inserted',
};

/** In pixels. */
const BAR = { step: 5, width: 4, height: 22 };

/** What all transactions of the period did to each table, in which a storm of small ones stands out. */
export function TableTotals({
  name,
  totals,
}: {
  name: string;
  totals: readonly Total[];
}): ReactNode {
  const may = useMay('admin');
  const revert = (total: Total): ReactNode => {
    const { database, table, kind, storm } = total;
    const { since, until } = storm ?? total;
    return (
      <Link
        to={revertPage(name, { database, tables: [table], kind, since, until })}
        aria-label={`Revert the ${storm ? 'storm of ' : ''}${kind}s of ${table}…`}
      >
        Revert…
      </Link>
    );
  };

  return (
    <Table
      label="Totals by table"
      rows={totals}
      step={10}
      keyOf={({ database, table, kind }) => `${database} ${table} ${kind}`}
      columns={{
        Table: ({ table }) => <span className="wide">{table}</span>,
        Database: ({ database }) => database,
        'In all': ({ kind, rows, transactions }) => (
          <span>
            {VERBS[kind]} {plural(rows, 'row')}
            <br />
            <span className="small">in {plural(transactions, 'transaction')}</span>
          </span>
        ),
        'Over the period': ({ series }) => <Bars of={series} />,
        Storm: ({ storm }) =>
          storm ? (
            <span>
              <strong>{describeSize(storm)}</strong>
              <br />
              <span className="small">
                <Time at={storm.since} /> to <Time at={storm.until} />
              </span>
            </span>
          ) : (
            '–'
          ),
        ...(may && { 'Take back': revert }),
      }}
    />
  );
}

function describeSize({ rows, transactions }: Schemas['BurstDto']): string {
  return `${plural(rows, 'row')} in ${plural(transactions, 'transaction')}`;
}

function Bars({ of: series }: { of: readonly number[] }): ReactNode {
  const most = Math.max(1, ...series);
  return (
    <svg
      role="img"
      aria-label={`Rows in equal steps: ${series.join(', ')}`}
      width={series.length * BAR.step}
      height={BAR.height}
    >
      {series.map((rows, i) => {
        const height = rows === 0 ? 1 : Math.max(3, (rows / most) * BAR.height);
        return (
          <rect
            key={i}
            x={i * BAR.step}
            y={BAR.height - height}
            width={BAR.width}
            height={height}
            fill={rows === 0 ? 'var(--line)' : 'currentColor'}
          />
        );
      })}
    </svg>
  );
}
