export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const SIZE_UNITS = ['B', 'kB', 'MB', 'GB', 'TB', 'PB'];

/** At most four digits and a decimal unit, truncated as pg_rman does: 10000 is "10kB". */
export function formatSize(bytes: number): string {
  let value = bytes;
  let unit = 0;
  while (value > 9999 && unit < SIZE_UNITS.length - 1) {
    value = Math.trunc(value / 1000);
    unit++;
  }
  return `${value}${SIZE_UNITS[unit]}`;
}

export function sum<T>(items: Iterable<T>, valueOf: (item: T) => number): number {
  let total = 0;
  for (const item of items) total += valueOf(item);
  return total;
}

const DURATION_UNITS: Readonly<Record<string, number>> = { d: DAY, h: HOUR, m: MINUTE, s: SECOND };

export const DURATION_PATTERN = /^(\d{1,5})([dhms])$/;

/** The milliseconds of a text that matches `DURATION_PATTERN`, such as "15m". */
export function parseDuration(text: string): number {
  const [, count, unit] = DURATION_PATTERN.exec(text)!;
  return Number(count) * DURATION_UNITS[unit!]!;
}

/** In its largest unit of which there are at least two, truncated: "90s", "5m", "36h". */
export function formatDuration(milliseconds: number): string {
  const [unit, size] = Object.entries(DURATION_UNITS).find(
    ([, one]) => milliseconds >= 2 * one,
  ) ?? ['s', SECOND];
  return `${Math.max(0, Math.trunc(milliseconds / size))}${unit}`;
}
