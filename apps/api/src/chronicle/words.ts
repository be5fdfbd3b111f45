import { DAY, HOUR, MINUTE, SECOND } from '#common/units';

const UNITS = [
  ['d', DAY],
  ['h', HOUR],
  ['m', MINUTE],
  ['s', SECOND],
] as const;

/** In its two largest units, as "2h 5m". A time that is not zero never reads as zero. */
export function formatSeconds(seconds: number): string {
  if (seconds < 10) return `${Math.ceil(Math.max(0, seconds) * 10 - 1e-9) / 10 || 0}s`;
  const total = Math.round(seconds) * SECOND;
  const first = UNITS.findIndex(([, size]) => total >= size);
  return UNITS.slice(first, first + 2)
    .map(([unit, size], i) => [Math.floor((i ? total % UNITS[first]![1] : total) / size), unit])
    .filter(([count]) => count !== 0)
    .map((part) => part.join(''))
    .join(' ');
}

export function secondsBetween(since: string, until: string): number {
  return (Date.parse(until) - Date.parse(since)) / SECOND;
}
