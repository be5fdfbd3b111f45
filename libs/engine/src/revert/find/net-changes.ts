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

  /**
   * A hash table of the changes, counted from 1, by the place of their latest version. A Map would
   * take ten times the memory. The slot of a version that has been ended matches nothing.
   */
  private slots = new Int32Array(8);
  private slotsUsed = 0;
  private moving: number | undefined;

  get length(): number {
    return this.before.tids.length;
  }

  /** Takes the transaction's next record of a row. */
  add(leaf: number, ended: number, made: number): void {
    let change = ended === NO_TID ? (this.moving ?? -1) : this.slots[this.slotOf(leaf, ended)]! - 1;
    if (ended === NO_TID) this.moving = undefined;
    if (change < 0) {
      change = this.length;
      this.before.leaves.push(leaf);
      this.before.tids.push(ended);
    }

    this.after.leaves[change] = leaf;
    this.after.tids[change] = Math.max(made, NO_TID);
    if (made === MOVED_AWAY) this.moving = change;
    if (2 * this.slotsUsed < this.slots.length) return this.index(change);

    this.slots = new Int32Array(3 * this.length + 8);
    this.slotsUsed = 0;
    for (let each = 0; each < this.length; each++) this.index(each);
  }

  /** Frees what only `add` needs. */
  finish(): void {
    this.slots = new Int32Array(0);
  }

  private index(change: number): void {
    const tid = this.after.tids[change]!;
    if (tid === NO_TID) return;
    this.slots[this.slotOf(this.after.leaves[change]!, tid)] = change + 1;
    this.slotsUsed++;
  }

  /** The slot that has this version's change, or else the free one where it belongs. */
  private slotOf(leaf: number, tid: number): number {
    const { slots, after } = this;
    const hash = Math.imul(tid ^ Math.imul(leaf, 0x85ebca6b), 0x9e3779b1) >>> 0;
    for (
      let slot = Math.floor((hash / 2 ** 32) * slots.length);
      ;
      slot = (slot + 1) % slots.length
    ) {
      const change = slots[slot]! - 1;
      if (change < 0 || (after.tids[change] === tid && after.leaves[change] === leaf)) return slot;
    }
  }
}
