/** Microseconds since 1970, the precision of PostgreSQL's commit times. */
export type Timestamp = bigint;

const POSTGRES_EPOCH: Timestamp = 946_684_800_000_000n;

export function fromPostgresEpoch(microsSince2000: bigint): Timestamp {
  return microsSince2000 + POSTGRES_EPOCH;
}

export function toPostgresEpoch(timestamp: Timestamp): bigint {
  return timestamp - POSTGRES_EPOCH;
}

export function toMilliseconds(timestamp: Timestamp): number {
  return Number(timestamp / 1000n);
}

/** In UTC with an explicit offset, which PostgreSQL reads alike under any settings. */
export function formatTimestamp(timestamp: Timestamp): string {
  const seconds = new Date(toMilliseconds(timestamp)).toISOString().slice(0, 19);
  const micros = String(timestamp % 1_000_000n).padStart(6, '0');
  return `${seconds.replace('T', ' ')}.${micros}+00`;
}
