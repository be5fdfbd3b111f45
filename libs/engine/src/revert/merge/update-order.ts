/** `waiters[i]` wants a unique value that `holders[i]` has yet to give up. */
export interface Waits {
  readonly waiters: readonly number[];
  readonly holders: readonly number[];
}

export interface UpdateOrder {
  /** These first get a value that nobody wants, since some of them wait for each other. */
  readonly parked: readonly number[];
  /** After all rows that wait for none: each round's rows wait only for those before. */
  readonly rounds: ReadonlyArray<readonly number[]>;
}

/** The server checks a unique index row by row, so a row must give a value up before another takes it. */
export function orderUpdates({ waiters, holders }: Waits): UpdateOrder {
  const waitsLeft = new Map<number, number>();
  for (const waiter of waiters) waitsLeft.set(waiter, (waitsLeft.get(waiter) ?? 0) + 1);
  const waitsOn = Map.groupBy(waiters, (_, i) => holders[i]!);

  const rounds: number[][] = [];
  let written = [...waitsOn.keys()].filter((holder) => !waitsLeft.has(holder));
  while (written.length > 0) {
    const next: number[] = [];
    for (const waiter of written.flatMap((holder) => waitsOn.get(holder) ?? [])) {
      const left = waitsLeft.get(waiter)! - 1;
      waitsLeft.set(waiter, left);
      if (left === 0) next.push(waiter);
    }
    if (next.length > 0) rounds.push(next);
    written = next;
  }

  const stuck = [...waitsLeft.keys()].filter((waiter) => waitsLeft.get(waiter)! > 0);
  return {
    parked: stuck.filter((row) => waitsOn.has(row)),
    rounds: stuck.length > 0 ? [...rounds, stuck] : rounds,
  };
}
