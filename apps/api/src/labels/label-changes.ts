import { isSelector, type Selector } from '#common/selector';

import { invalidRequest } from '../http/problem.js';
import type { LabelRequestDto } from './label.dto.js';

/** What has been done to a cluster's labels through the API: a value for each, or null for one that is taken away. */
export type LabelChanges = Readonly<Record<string, string | null>>;

/** The database's function `labels_of` does the same for each heartbeat. */
export function withChanges(given: Selector, changes: LabelChanges): Selector {
  return Object.fromEntries(
    Object.entries({ ...given, ...changes }).filter(
      (entry): entry is [string, string] => entry[1] !== null,
    ),
  );
}

/** The changes that stand after a request. `given` are the labels that each of the cluster's agents gives it. */
export function changesAfter(
  before: LabelChanges,
  { set = {}, unset = [], reset = false }: LabelRequestDto,
  given: readonly Selector[],
): LabelChanges {
  const isGiven = (name: string): boolean => given.some((labels) => Object.hasOwn(labels, name));
  const changes = new Map(Object.entries({ ...(!reset && before), ...set }));

  for (const name of unset) {
    if (Object.hasOwn(set, name)) throw invalidRequest(`the label "${name}" is both set and unset`);
    // Where no agent gives it, there is nothing to hide, and a file may bring it later.
    if (isGiven(name)) changes.set(name, null);
    else changes.delete(name);
  }

  const after = Object.fromEntries(changes);
  if (!given.every((labels) => isSelector(withChanges(labels, after)))) {
    throw invalidRequest('a cluster has at most 20 labels');
  }
  return after;
}
