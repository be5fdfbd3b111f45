const NONE = -1;

/** The changes of one table, numbered in the order of their transactions. */
export interface Changes {
  /** The changes of each transaction that are still to be taken back. */
  readonly groups: Iterable<readonly number[]>;
  readonly count: number;
  /** Without a key, a row is known by all of its values, and many may be equal. */
  readonly isKeyed: boolean;
  /** What the row was known by on that side of a change; undefined when there was no row. */
  identity(change: number, side: 'before' | 'after'): string | undefined;
}

/** A history is the changes of one row, in order. */
export interface Histories {
  /** Each history's last change. */
  readonly lasts: Int32Array;
  /** For each change, the one before it in its history, or -1. */
  readonly previous: Int32Array;
  /** For each change that is a last one: 1 if whichever row has its identity now is that row. */
  readonly isSought: Uint8Array;
}

/** Links each change to the earlier one that left the same row. */
export function linkHistories(changes: Changes): Histories {
  const { count, isKeyed } = changes;
  const previous = new Int32Array(count).fill(NONE);
  const isLast = new Uint8Array(count);
  const present = new Waiting(count, isKeyed);
  const deleted = new Waiting(count, isKeyed);
  const follow = (change: number, earlier: number): void => {
    previous[change] = earlier;
    isLast[change] = 1;
    if (earlier !== NONE) isLast[earlier] = 0;
  };

  // All rows of a transaction change at once, so two may swap their keys.
  for (const group of changes.groups) {
    for (const change of group) {
      const before = changes.identity(change, 'before');
      if (before === undefined) continue;
      follow(change, present.take(before));
      if (changes.identity(change, 'after') === undefined) deleted.put(before, change);
    }
    for (const change of group) {
      const after = changes.identity(change, 'after');
      if (after === undefined) continue;
      if (!isLast[change]) follow(change, deleted.take(after));
      present.put(after, change);
    }
  }

  const isSought = new Uint8Array(count);
  for (const [, change] of present.all()) isSought[change] = 1;
  // Without a key, a row that equals a deleted one says nothing of it.
  for (const [identity, change] of isKeyed ? deleted.all() : []) {
    if (!present.has(identity)) isSought[change] = 1;
  }
  return { lasts: Int32Array.from(isLast.keys().filter((i) => isLast[i])), previous, isSought };
}

/** The changes of a history, first to last. */
export function changesOf({ lasts, previous }: Histories, history: number): number[] {
  const changes: number[] = [];
  for (let change = lasts[history]!; change !== NONE; change = previous[change]!) {
    changes.push(change);
  }
  return changes.toReversed();
}

/** Changes by their row's identity. Under a key there is one, and a later one displaces it; equal rows pile up. */
class Waiting {
  private readonly tops = new Map<string, number>();
  private readonly below: Int32Array | undefined;

  constructor(count: number, isKeyed: boolean) {
    this.below = isKeyed ? undefined : new Int32Array(count);
  }

  has(identity: string): boolean {
    return this.tops.has(identity);
  }

  put(identity: string, change: number): void {
    if (this.below) this.below[change] = this.tops.get(identity) ?? NONE;
    this.tops.set(identity, change);
  }

  take(identity: string): number {
    const top = this.tops.get(identity) ?? NONE;
    const next = this.below?.[top] ?? NONE;
    if (next === NONE) this.tops.delete(identity);
    else this.tops.set(identity, next);
    return top;
  }

  *all(): Generator<[string, number]> {
    for (const [identity, top] of this.tops) {
      for (let change = top; change !== NONE; change = this.below?.[change] ?? NONE) {
        yield [identity, change];
      }
    }
  }
}
