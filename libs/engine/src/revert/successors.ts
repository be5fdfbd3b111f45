import type { RevertRecord } from '#repository/records/revert-log';

export type Succession = RevertRecord['successors'][number];

/** To PostgreSQL, a table or a column that a revert has brought back is a new one. This finds it by its old number. */
export class Successors {
  private readonly steps: readonly Succession[];

  /** The records are in the order of their commits. */
  constructor(records: ReadonlyArray<Pick<RevertRecord, 'successors'>>) {
    this.steps = records.flatMap(({ successors }) => successors);
  }

  table(oid: number): number {
    return this.steps.reduce((now, { was, is }) => (was === now ? is : now), oid);
  }

  /** Its number is 0 if it was gone when its table was made again. */
  column(oid: number, old: number): { number: number; isRemade: boolean } {
    let table = oid;
    let column = { number: old, isRemade: false };
    for (const { was, is, columns } of this.steps) {
      if (was !== table) continue;
      const number = new Map(columns).get(column.number);
      if (number !== undefined || is !== was) column = { number: number ?? 0, isRemade: true };
      table = is;
    }
    return column;
  }
}
