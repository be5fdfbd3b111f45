import { useState, type ReactNode } from 'react';

interface TableProps<T> {
  readonly label: string;
  readonly rows: readonly T[];
  readonly keyOf: (row: T) => string;
  readonly columns: Readonly<Record<string, (row: T) => ReactNode>>;
  /** How many rows are drawn at first, and with each "Show more". */
  readonly step?: number;
  /** Fetches further rows, while there are any. */
  readonly more?: false | (() => unknown);
}

/** On a phone each row becomes a card, whose cells carry their column's name. */
export function Table<T>({
  label,
  rows,
  keyOf,
  columns,
  step = 100,
  more,
}: TableProps<T>): ReactNode {
  const [shown, setShown] = useState(step);
  const cells = Object.entries(columns);
  const showMore = (): void => {
    if (more && shown + step > rows.length) more();
    setShown(shown + step);
  };

  return (
    <>
      <table aria-label={label}>
        <thead>
          <tr>
            {cells.map(([name]) => (
              <th key={name} scope="col">
                {name}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.slice(0, shown).map((row) => (
            <tr key={keyOf(row)}>
              {cells.map(([name, cell]) => (
                <td key={name} data-label={name}>
                  {cell(row)}
                </td>
              ))}
            </tr>
          ))}
        </tbody>
      </table>
      {(rows.length > shown || more) && (
        <button className="more" onClick={showMore}>
          Show more
        </button>
      )}
    </>
  );
}
