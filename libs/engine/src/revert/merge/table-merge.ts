import { hash } from 'node:crypto';

import { CONFLICT_CAUSES, type ConflictCause } from '#catalog/revert';

import type { DoneChanges } from '../ledger.js';
import { NO_VERSION, type TableDamage } from '../read-versions.js';
import { refuseTable } from '../refusal.js';
import type { Spool } from '../spool.js';
import { changesOf, linkHistories, type Histories } from './histories.js';
import type { LiveTable } from './live-table.js';
import { differences, netSteps, undoRow, type Row, type Step } from './undo-row.js';

const CAUSES = Object.keys(CONFLICT_CAUSES) as ConflictCause[];
const ACTIONS = ['unharmed', 'keep', 'insert', 'update', 'delete'] as const;
/** `unharmed` rows were written with the values that they had. */
export type Action = (typeof ACTIONS)[number];

/** A row of the running table, and where it lies. */
export interface LiveRow {
  readonly leaf: string;
  readonly tid: string;
  readonly values: Row;
}

/** What is known and decided of each damaged row of one table. A row has the number of its history. */
export class TableMerge {
  readonly histories: Histories;
  /** The earlier reverts that have taken some of its changes back. */
  readonly doneBy = new Set<number>();
  /** The places of the columns that some update is to write. */
  readonly written = new Set<number>();
  /** The places of the damaged columns that have been written again in some row. */
  readonly contested = new Set<number>();

  /** The identities that earlier reverts gave back to rows, each with the first change of the transaction that took it. */
  private readonly givenBack = new Map<string, number>();
  private readonly found: Float64Array;
  private readonly actions: Uint8Array;
  private readonly causes: Uint8Array;

  constructor(
    readonly damage: TableDamage,
    readonly live: LiveTable,
    private readonly versions: Spool,
    /** Has the rows as they are now: a row's number, its tableoid, its ctid and its values. */
    readonly present: Spool,
    done: DoneChanges,
  ) {
    this.histories = linkHistories({
      groups: this.openChanges(done),
      count: damage.before.length,
      isKeyed: live.isKeyed,
      identity: (change, side) => this.identityAt(damage[side][change]!),
    });
    this.found = new Float64Array(this.count).fill(NO_VERSION);
    this.actions = new Uint8Array(this.count);
    this.causes = new Uint8Array(this.count);
  }

  get count(): number {
    return this.histories.lasts.length;
  }

  /** The steps to take back. It is empty if they changed nothing. */
  stepsOf(row: number): Step[] {
    const { before, after } = this.damage;
    return netSteps(
      changesOf(this.histories, row).map((change) => ({
        before: this.versionAt(before[change]!),
        after: this.versionAt(after[change]!),
      })),
    );
  }

  /** Each harmed row that may be in the running table, with the values by which to look for it. */
  *sought(): Generator<string[]> {
    for (let row = 0; row < this.count; row++) {
      const last = this.stepsOf(row).at(-1);
      const change = this.histories.lasts[row]!;
      if (!last || !this.histories.isSought[change] || this.isAnothersByNow(change)) continue;
      const values = (last.after ?? last.before)!;
      yield [String(row), ...this.live.identity.map(({ at }) => values[at]!)];
    }
  }

  setFound(row: number, place: number): void {
    if (this.found[row] !== NO_VERSION) {
      throw refuseTable(this.damage.shape.name, 'its key is not unique any more');
    }
    this.found[row] = place;
  }

  now(row: number): LiveRow | null {
    if (this.found[row] === NO_VERSION) return null;
    const [, leaf = '', tid = '', ...values] = this.present.fields(this.found[row]!);
    return { leaf, tid, values };
  }

  /** Decides on each harmed row, and yields it with what it is to be. */
  *decide(
    overwrites: boolean,
  ): Generator<{ row: number; now: LiveRow | null; wanted: Row | null }> {
    for (let row = 0; row < this.count; row++) {
      const steps = this.stepsOf(row);
      if (steps.length === 0) continue;
      this.assertNotRetyped(steps);
      const now = this.now(row);
      const values = now?.values ?? null;
      const { wanted, conflict, contested = [] } = undoRow(steps, values, overwrites);
      for (const at of contested) this.contested.add(at);

      const action = wanted === values ? 'keep' : !values ? 'insert' : wanted ? 'update' : 'delete';
      this.set(row, action, conflict);
      if (action === 'update') for (const at of differences(wanted!, values!)) this.written.add(at);
      yield { row, now, wanted };
    }
  }

  set(row: number, action: Action, cause: ConflictCause | undefined): void {
    this.actions[row] = ACTIONS.indexOf(action);
    this.causes[row] = cause ? CAUSES.indexOf(cause) + 1 : 0;
  }

  actionOf(row: number): Action {
    return ACTIONS[this.actions[row]!]!;
  }

  causeOf(row: number): ConflictCause | undefined {
    return CAUSES[this.causes[row]! - 1];
  }

  has(action: Action): boolean {
    return this.actions.includes(ACTIONS.indexOf(action));
  }

  /** Whether some row is to replace another that has taken its key. */
  get evicts(): boolean {
    return this.actions.some(
      (_, row) => this.actionOf(row) === 'update' && this.causeOf(row) === 'key-taken',
    );
  }

  /** For each change, 1 if it is taken back once this merge is written. */
  doneMarks(): Uint8Array {
    const marks = new Uint8Array(this.damage.before.length);
    for (let row = 0; row < this.count; row++) {
      if (this.actionOf(row) === 'keep' && this.causeOf(row)) continue;
      for (const change of changesOf(this.histories, row)) marks[change] = 1;
    }
    return marks;
  }

  private *openChanges(done: DoneChanges): Generator<number[]> {
    for (const share of this.damage.shares) {
      const isDone = new Uint8Array(share.end - share.first);
      for (const { by, done: ranges } of done.of(share, this.damage.shape.oid)) {
        this.doneBy.add(by);
        for (const [first, end] of ranges) isDone.fill(1, first, end);
      }
      for (const i of isDone.keys()) {
        if (isDone[i]) this.noteGivenBack(share.first + i, share.first);
      }
      yield Array.from(
        isDone.keys().filter((i) => !isDone[i]),
        (i) => share.first + i,
      );
    }
  }

  private noteGivenBack(change: number, first: number): void {
    const identity = this.identityAt(this.damage.before[change]!);
    if (identity === undefined || this.givenBack.has(identity)) return;
    if (identity !== this.identityAt(this.damage.after[change]!)) {
      this.givenBack.set(identity, first);
    }
  }

  /**
   * Whether a change gave its row a key that it had taken from another row, which an earlier revert
   * has given back. Whatever has that key now is that other row, and must not be taken for this one.
   */
  private isAnothersByNow(change: number): boolean {
    const identity = this.givenBack.size > 0 && this.identityAt(this.damage.after[change]!);
    return typeof identity === 'string' && (this.givenBack.get(identity) ?? Infinity) <= change;
  }

  private versionAt(place: number): Row | null {
    if (place === NO_VERSION) return null;
    const fields = this.versions.fields(place);
    // The first field is the ctid.
    return this.live.sources.map((source) => (source < 0 ? undefined : fields[source + 1]));
  }

  private identityAt(place: number): string | undefined {
    const version = this.versionAt(place);
    if (!version) return undefined;
    const text = this.live.identity.map(({ at }) => version[at]).join('\t');
    // A long string would be a slice of its whole row, and keep that in memory.
    return text.length < 13 ? text : hash('sha256', text, 'buffer').toString('latin1', 0, 16);
  }

  private assertNotRetyped(steps: readonly Step[]): void {
    const at = this.live.retyped.find((column) =>
      steps.some(({ before, after }) => !before || !after || before[column] !== after[column]),
    );
    if (at === undefined) return;
    const cause = `its column ${this.live.columns[at]!.sql} has been retyped since, so its old values may mean something else`;
    throw refuseTable(this.damage.shape.name, cause);
  }
}
