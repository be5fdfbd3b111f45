/** Which rows cannot be taken back, worked out from the manual's rules and from nothing in the engine. */
import {
  differingColumns,
  differingTags,
  parentsIn,
  valueOf,
  violationsIn,
  type Row,
  type State,
} from './state.js';

const CAUSES = { check: 'check', unique: 'key-taken', link: 'parent-gone' };

export interface Versions {
  /** Without the accident, and with it. Both have had the same other writes. */
  before: State;
  after: State;
  /** After the later writes. */
  now: State;
}

/** The rows in conflict with their causes, and the state that a revert must leave. */
export function expectedOutcome(versions: Versions, overwrites: boolean) {
  const { before, after, now } = versions;
  const { conflicts, wanted, replaced } = mergeRows(versions, overwrites);
  const [parentsBefore, parentsNow] = [parentsIn(before), parentsIn(now)];

  // A row that is skipped stays as it is, which may stand in the way of the next.
  for (;;) {
    const state = { rows: new Map(now.rows), others: before.others };
    for (const [tag, row] of wanted) {
      const { table } = (before.rows.get(tag) ?? after.rows.get(tag))!;
      if (row) state.rows.set(tag, { table, row });
      else state.rows.delete(tag);
      if (replaced.has(tag)) state.rows.delete(replaced.get(tag)!);
    }
    const isRestored = (tag: number, columns: string[]) =>
      valueOf(state.rows.get(tag)!.row, columns) !== valueOf(now.rows.get(tag)?.row, columns);

    const blamed = new Map<number, string>();
    const broken = violationsIn(state);
    for (const { tag, cause, columns } of broken) {
      if (isRestored(tag, columns)) blamed.set(tag, CAUSES[cause]);
      else if (cause === 'link') blamed.set(parentsNow.get(tag)!, 'has-children');
    }
    // A child must not come back to a stranger that has taken its parent's key.
    for (const [tag, parent] of parentsIn(state)) {
      const { link } = state.rows.get(tag)!.table;
      if (isRestored(tag, link) && parent !== parentsBefore.get(tag)) {
        blamed.set(tag, 'parent-gone');
      }
    }

    // Nor may a parent come back in place of a stranger that has children.
    for (const [tag, stranger] of replaced) {
      const hasChild = parentsNow
        .entries()
        .some(([child, parent]) => parent === stranger && state.rows.has(child));
      if (wanted.has(tag) && hasChild) blamed.set(tag, 'has-children');
    }

    if (broken.length === 0 && blamed.size === 0) return { conflicts, state };
    const skipped = [...blamed].filter(([tag]) => wanted.delete(tag));
    if (skipped.length === 0) throw new Error(`no row is to blame for ${JSON.stringify(broken)}`);
    for (const [tag, cause] of skipped) conflicts.set(tag, cause);
  }
}

/** What each damaged row is to become, whatever the constraints say. Undefined stands for no row. */
function mergeRows({ before, after, now }: Versions, overwrites: boolean) {
  const conflicts = new Map<number, string>();
  const wanted = new Map<number, Row | undefined>();
  /** For a deleted row, the later one that has its key and gives way to it. */
  const replaced = new Map<number, number>();

  for (const tag of differingTags(before, after)) {
    const { table } = (before.rows.get(tag) ?? after.rows.get(tag))!;
    const [was, became, is] = [before, after, now].map(({ rows }) => rows.get(tag)?.row);
    if (!became) {
      wanted.set(tag, was);
      const key = valueOf(was, table.key);
      const [taker] =
        [...now.rows].find(
          ([other, one]) =>
            key &&
            !after.rows.has(other) &&
            one.table === table &&
            valueOf(one.row, table.key) === key,
        ) ?? [];
      if (taker && overwrites) {
        conflicts.set(tag, 'key-taken');
        replaced.set(tag, taker);
      }
      continue;
    }

    // An inserted row that is gone may only have another key by now.
    // Without a key, nothing shows that a changed row is still the same one.
    const isLost = !is || (table.key.length === 0 && differingColumns(became, is).length > 0);
    if (isLost) {
      conflicts.set(tag, 'gone');
      continue;
    }

    const damaged = was ? differingColumns(was, became) : table.columns;
    if (damaged.some((column) => is[column] !== became[column] && is[column] !== was?.[column])) {
      conflicts.set(tag, 'changed');
      if (!overwrites) continue;
    }
    wanted.set(
      tag,
      was && { ...is, ...Object.fromEntries(damaged.map((column) => [column, was[column]])) },
    );
  }
  return { conflicts, wanted, replaced };
}
