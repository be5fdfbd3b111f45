import { MINUTE } from '#common/units';
import type { WalReading } from '#engine/validate/wal-reading';
import type { Records } from '#repository/records/records';
import type { Stash } from '#storage/remote/stash';

/** A run whose next step has not come by then has ended or moved. */
const IDLE_LIMIT = 5 * MINUTE;

/** What the steps of one run share, so that they fetch nothing twice. Each step also works without. */
export interface Shared {
  stash?: Stash;
  /** By generation. */
  validations?: Map<number, SharedValidation>;
}

export interface SharedValidation {
  readonly wal: Promise<WalReading>;
  readonly records: Records;
}

export class WorkflowMemory {
  private readonly runs = new Map<
    string,
    { shared: Shared; users: number; timer?: NodeJS.Timeout }
  >();

  /** For as long as a step runs. `isLast` says that no later step will want it. */
  borrow(workflowId: string, run: number, isLast: boolean): { shared: Shared } & Disposable {
    const key = `${workflowId} ${run}`;
    const entry = this.runs.get(key) ?? { shared: {}, users: 0 };
    this.runs.set(key, entry);
    clearTimeout(entry.timer);
    entry.users++;

    const forget = (): void => {
      this.runs.delete(key);
      void entry.shared.stash?.[Symbol.asyncDispose]().catch(() => {});
    };
    return {
      shared: entry.shared,
      [Symbol.dispose]: () => {
        if (--entry.users > 0) return;
        if (isLast || (!entry.shared.stash && !entry.shared.validations)) forget();
        else entry.timer = setTimeout(forget, IDLE_LIMIT).unref();
      },
    };
  }
}
