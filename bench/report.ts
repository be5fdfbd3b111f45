/** One round's figures, by their labels. */
export type Figures = Readonly<Record<string, number>>;

function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2;
}

function figure(value: number): string {
  return value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2);
}

/** A Markdown table of the medians of two columns, with the first as a ratio of the second. */
export function comparison(columns: ReadonlyMap<string, readonly Figures[]>): string {
  const rounds = [...columns.values()];
  const rows = Object.keys(rounds[0]![0]!).map((label) => {
    const medians = rounds.map((figures) => median(figures.map((round) => round[label]!)));
    return [label, ...medians.map(figure), (medians[0]! / medians[1]!).toFixed(2)];
  });

  const table = [['', ...columns.keys(), 'ratio'], ...rows];
  const widths = table[0]!.map((_, i) => Math.max(...table.map((row) => row[i]!.length)));
  const line = (row: readonly string[]): string =>
    `| ${row.map((cell, i) => (i === 0 ? cell.padEnd(widths[i]!) : cell.padStart(widths[i]!))).join(' | ')} |`;
  const rule = widths.map((width, i) =>
    i === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`,
  );
  return [table[0]!, rule, ...rows].map(line).join('\n');
}
