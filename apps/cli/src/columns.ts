/** What comes from other hosts, or from a table's name, must not steer the terminal. */
export function plain(text: string): string {
  return text.replace(/\p{Cc}/gu, ' ');
}

export function columns(
  heading: readonly string[],
  rows: ReadonlyArray<readonly string[]>,
): string {
  const all = [heading, ...rows.map((row) => row.map(plain))];
  const widths = heading.map((_, i) => Math.max(...all.map((row) => row[i]!.length)));
  return all
    .map((row) =>
      row
        .map((cell, i) => cell.padEnd(widths[i]!))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}
