/** No page holds as many rows. */
const LINES = 512;

/** A tid is a row version's place in its file, as one number. */
export function tidOf(block: number, line: number): number {
  return block * LINES + line;
}

export function formatTid(tid: number): string {
  return `(${Math.floor(tid / LINES)},${tid % LINES})`;
}

export const NO_TID = -1;
/** In place of the new version's tid: the row is about to be inserted into another partition. */
export const MOVED_AWAY = -2;

/** One end of each row's change: the partition, or else the table, and the place in it. */
export interface Places {
  readonly leaves: number[];
  readonly tids: number[];
}

/**
 * What one transaction did to the rows of one table, seen from outside. However often it wrote a
 * row, that is one change: from the version that others saw before, to the one that they saw after.
 */
export class NetChanges {
  /** Change `i` goes from `before` at `i` to `after` at `i`. A row that it both made and deleted has no tid in either. */
  readonly before: Places = { leaves: [], tids: [] };
  readonly after: Places = { leaves: [], tids: [] };

  /** For each leaf, the changes by the tid of their latest version. */
  private readonly latest = new Map<number, Map<number, number>>();
  private moving: number | undefined;

  get length(): number {
    return this.before.tids.length;
  }

  /** Takes the transaction's next record of a row. */
  add(leaf: number, ended: number, made: number): void {
    let latest = this.latest.get(leaf);
    if (!latest) this.latest.set(leaf, (latest = new Map<number, number>()));

    let change = ended === NO_TID ? this.moving : latest.get(ended);
    if (ended === NO_TID) this.moving = undefined;
    else latest.delete(ended);
    if (change === undefined) {
      change = this.length;
      this.before.leaves.push(leaf);
      this.before.tids.push(ended);
    }

    this.after.leaves[change] = leaf;
    this.after.tids[change] = Math.max(made, NO_TID);
    if (made === MOVED_AWAY) this.moving = change;
    else if (made !== NO_TID) latest.set(made, change);
  }

  /** Frees what only `add` needs. */
  finish(): void {
    this.latest.clear();
  }
}
