import { createHash } from 'node:crypto';

/** Random choices that a seed repeats. */
export class Dice {
  private rolls = 0;
  private given = 10_000;

  constructor(readonly seed: number) {}

  below(limit: number) {
    const hash = createHash('sha256').update(`${this.seed} ${this.rolls++}`).digest();
    return hash.readUInt32LE(0) % limit;
  }

  oneIn(odds: number) {
    return this.below(odds) === 0;
  }

  pick<T>(items: readonly T[]) {
    return items[this.below(items.length)];
  }

  /** A number that no row has yet, and that is larger than all before it. */
  fresh() {
    return ++this.given;
  }
}
