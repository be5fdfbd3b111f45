import type { ConflictCause } from '#catalog/revert';

/** A row's values, in the order of the running table's columns. An old version has none for a column that was added since. */
export type Row = ReadonlyArray<string | undefined>;

/** What one transaction did to one row. Null stands for no row. */
export interface Step {
  readonly before: Row | null;
  readonly after: Row | null;
}

export interface Undone {
  /** What the row is to be. It is `now` itself when there is nothing to write. */
  readonly wanted: Row | null;
  readonly conflict?: Extract<ConflictCause, 'changed' | 'gone' | 'key-taken'>;
  /** In a conflict, the damaged columns that have been written again. */
  readonly contested?: readonly number[];
}

/** The columns in which both rows have a value, and not the same. */
export function differences(a: Row, b: Row): number[] {
  const columns: number[] = [];
  for (let i = 0; i < a.length; i++) {
    if (a[i] !== b[i] && a[i] !== undefined && b[i] !== undefined) columns.push(i);
  }
  return columns;
}

/** A row that is deleted and inserted again under its key counts as updated. What changes nothing is left out. */
export function netSteps(steps: readonly Step[]): Step[] {
  const net: Step[] = [];
  for (const step of steps) {
    const isReinserted = step.before === null && net.at(-1)?.after === null;
    const { before, after } = isReinserted ? { ...step, before: net.pop()!.before } : step;
    const changes = before && after ? differences(before, after).length > 0 : before !== after;
    if (changes) net.push({ before, after });
  }
  // Nor is a row harmed that was made and deleted again.
  return net[0]?.before === null && net.at(-1)!.after === null ? [] : net;
}

/**
 * Takes the steps back from the row as it is now, last first and column by column. In a conflict
 * the row stays as it is, unless the old values are to overwrite the later ones. Even then a row
 * that was deleted later stays deleted: it may have been erased on request.
 */
export function undoRow(steps: readonly Step[], now: Row | null, overwrites: boolean): Undone {
  let row = now;
  let conflict: Undone['conflict'];
  const contested: number[] = [];

  for (const { before, after } of steps.toReversed()) {
    if (after === null) {
      if (row && differences(row, before!).length > 0) conflict ??= 'key-taken';
      const taken = row;
      row = taken ? before!.map((value, i) => value ?? taken[i]) : before;
    } else if (row === null) {
      return { wanted: now, conflict: 'gone' };
    } else if (before === null) {
      contested.push(...differences(row, after));
      row = null;
    } else {
      const merged = [...row];
      for (const i of differences(before, after)) {
        if (row[i] !== after[i] && row[i] !== before[i]) contested.push(i);
        merged[i] = before[i];
      }
      row = merged;
    }
    if (contested.length > 0) conflict ??= 'changed';
  }

  const isSame = row && now ? differences(row, now).length === 0 : row === now;
  if (isSame) return { wanted: now };
  return { wanted: conflict && !overwrites ? now : row, conflict, contested };
}
