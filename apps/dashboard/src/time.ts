export type Zone = 'local' | 'utc';

export function zoneName(zone: Zone): string {
  return zone === 'utc' ? 'UTC' : Intl.DateTimeFormat().resolvedOptions().timeZone;
}

/** In minutes east of UTC. */
function offsetAt(time: number, zone: Zone): number {
  return zone === 'utc' ? 0 : -new Date(time).getTimezoneOffset();
}

function formatOffset(minutes: number): string {
  return (
    (minutes < 0 ? '-' : '+') + new Date(Math.abs(minutes) * 60_000).toISOString().slice(11, 16)
  );
}

/** As "2026-03-04 15:30:00". */
export function formatTime(time: number, zone: Zone): string {
  return new Date(time + offsetAt(time, zone) * 60_000)
    .toISOString()
    .slice(0, 19)
    .replace('T', ' ');
}

export function formatWithOffset(time: number, zone: Zone): string {
  return formatTime(time, zone) + formatOffset(offsetAt(time, zone));
}

/** With the digits after the second, if it has any. */
export function formatExactly(time: number, zone: Zone): string {
  const fraction = new Date(time).toISOString().slice(19, 23).replace('.000', '');
  return formatTime(time, zone) + fraction + formatOffset(offsetAt(time, zone));
}

/** What was typed in one zone, as the same moment in another. Other text stays as it is. */
export function inOtherZone(typed: string, from: Zone, to: Zone): string {
  const moment = parseMoment(typed, from);
  if ('problem' in moment) return typed;
  const [fraction = ''] = /\.\d+/.exec(moment.text) ?? [];
  return formatTime(moment.time, to) + fraction + formatOffset(offsetAt(moment.time, to));
}

export type Moment =
  { readonly time: number; readonly text: string } | { readonly problem: string };

const TYPED =
  /^(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:\d\d(?:\.\d{1,6})?)?\s*(?:(Z|UTC)|([+-]\d\d)(?::?(\d\d))?)?$/i;

/** Never guesses: a time that a clock change skips or repeats needs its offset. `text` keeps the microseconds. */
export function parseMoment(typed: string, zone: Zone): Moment {
  const [, day, minute, second = ':00', utc, hours, minutes = '00'] =
    TYPED.exec(typed.trim()) ?? [];
  const clock = `${day}T${minute}${second}`;
  const asUtc = Date.parse(`${clock}Z`);
  if (Number.isNaN(asUtc) || !new Date(asUtc).toISOString().startsWith(`${day}T${minute}`)) {
    return {
      problem: 'Write it as 2026-03-04 15:30:00, with or without an offset such as +01:00.',
    };
  }

  const nearby = new Set(
    [asUtc - 86_400_000, asUtc + 86_400_000].map((time) => offsetAt(time, zone)),
  );
  const fitting = [...nearby]
    .filter((offset) => offsetAt(asUtc - offset * 60_000, zone) === offset)
    .map(formatOffset);
  const offsets = utc ? ['+00:00'] : hours ? [`${hours}:${minutes}`] : fitting;
  const time = Date.parse(clock + offsets[0]);
  if (offsets.length === 1 && !Number.isNaN(time)) return { time, text: clock + offsets[0] };
  return {
    problem:
      offsets.length > 1
        ? `The clocks showed that twice. Add ${offsets.join(' or ')}.`
        : 'The clocks never showed that.',
  };
}
