import { hash } from 'node:crypto';

/** Choices that follow from a seed alone. */
export class Dice {
  private throws = 0;

  constructor(private readonly seed: string) {}

  /** For work that runs beside other work, so that timing does not shift anybody's choices. */
  fork(): Dice {
    return new Dice(`${this.seed}/${this.throws++}`);
  }

  /** From 0 up to, but without, `limit`. */
  below(limit: number): number {
    return hash('sha256', `${this.seed}:${this.throws++}`, 'buffer').readUIntLE(0, 6) % limit;
  }

  /** From 1 to `limit`, with each order of magnitude as likely as another. */
  upTo(limit: number): number {
    return Math.round(limit ** (this.below(1001) / 1000));
  }

  chance(percent: number): boolean {
    return this.below(100) < percent;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)]!;
  }

  weighted<T>(items: ReadonlyArray<readonly [weight: number, item: T]>): T {
    return this.pick(items.flatMap(([weight, item]) => Array.from({ length: weight }, () => item)));
  }
}
