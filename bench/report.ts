/** One round's figures, by their labels. */
export type Figures = Readonly<Record<string, number>>;

/** What to compare, by the name of its column. Each plays one round. */
export type Trial = Readonly<Record<string, () => Promise<Figures>>>;

function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)]! + sorted[Math.ceil(middle)]!) / 2;
}

function figure(value: number): string {
  return value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2);
}

/** A Markdown table of medians. The first column is also given as a ratio of each other one. */
export function comparison(columns: ReadonlyMap<string, readonly Figures[]>): string {
  const rounds = [...columns.values()];
  const others = [...columns.keys()].slice(1);
  const rows = Object.keys(rounds[0]![0]!).map((label) => {
    const medians = rounds.map((figures) => median(figures.map((round) => round[label]!)));
    return [
      label,
      ...medians.map(figure),
      ...medians.slice(1).map((other) => (medians[0]! / other).toFixed(2)),
    ];
  });

  const table = [
    ['', ...columns.keys(), ...others.map((name) => (others.length > 1 ? `to ${name}` : 'ratio'))],
    ...rows,
  ];
  const widths = table[0]!.map((_, i) => Math.max(...table.map((row) => row[i]!.length)));
  const line = (row: readonly string[]): string =>
    `| ${row.map((cell, i) => (i === 0 ? cell.padEnd(widths[i]!) : cell.padStart(widths[i]!))).join(' | ')} |`;
  const rule = widths.map((width, i) =>
    i === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`,
  );
  return [table[0]!, rule, ...rows].map(line).join('\n');
}
