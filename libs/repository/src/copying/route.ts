import type { Repository } from '../repository.js';

/** Two repositories of one cluster, and the way that objects take between them. */
export interface Route {
  readonly from: Repository;
  readonly to: Repository;
  readonly signal: AbortSignal;
  /** Hears of the bytes as they are written. */
  readonly advance: (bytes: number) => void;
}

/** Whether objects must be sealed anew on the way. */
export function reseals({ from, to }: Pick<Route, 'from' | 'to'>): boolean {
  return (
    to.cipher !== undefined && !(from.cipher && Buffer.from(from.cipher.key).equals(to.cipher.key))
  );
}
