import { PgmusterError } from './errors.js';
import { AMBIGUOUS_ZONES, HOST_ZONE, zoneNamed, type Zone } from './time-zones.js';
import { DAY, DURATION_PATTERN, MINUTE, parseDuration, SECOND } from './units.js';

/** What a typed date names: "2026-03" is a month, a full time one second or less. */
export interface TimeSpan {
  /** The first instant, in microseconds since 1970. */
  readonly startMicros: bigint;
  /** The first instant, in milliseconds since 1970. */
  readonly start: number;
  /** The first millisecond after the span. */
  readonly end: number;
  /** Whether the text goes down to the second. */
  readonly complete: boolean;
  /** Whether it goes beyond the second. */
  readonly hasFraction: boolean;
}

type Fields = [number, number, number, number, number, number];

const OFFSET = /^(.*?\d)\s*(z|utc|gmt|(?:utc|gmt)?[+-]\d{1,2}(?::?\d{2})?)$/i;
const ZONE_NAME = /^(.*\d)\s+([a-z]{2}[\w+\-/]+)$/i;
const FRACTION = /^(.*(?:\d:\d{1,2}:\d{1,2}|\d{6}))[.,](\d{1,9})$/;
const ENDS_IN_TIME = /(\d:\d{1,2}|[\st]\d{6}|\d{14})([.,]\d+)?$/i;

/** Reads a year-first date and time. Without an offset or a zone it is in this process's zone. */
export function parseTimeSpan(text: string, options: { needsOffset?: boolean } = {}): TimeSpan {
  if (text.length > 64) throw badTime(text.slice(0, 64), 'it is too long');

  const { local, zone = HOST_ZONE } = splitZone(text);
  if (zone === HOST_ZONE && options.needsOffset) {
    throw badTime(
      text,
      'it has no offset from UTC or zone, such as "Z", "+02:00" or "Europe/Paris"',
    );
  }

  const fraction = FRACTION.exec(local);
  const given = splitFields(text, fraction?.[1] ?? local);
  if (fraction && given.length < 6) throw badTime(text, 'only seconds can have a fraction');

  const fields = [0, 1, 1, 0, 0, 0].map((fallback, i) => given[i] ?? fallback) as Fields;
  if (!sameFields(utcFields(asUtc(fields)), fields)) throw badTime(text, 'a field is out of range');

  const following = fields.with(given.length - 1, given.at(-1)! + 1) as Fields;
  const start = given.length <= 3 ? firstInstant(fields, zone) : onlyInstant(text, fields, zone);
  const micros = Number((fraction?.[2] ?? '').padEnd(6, '0').slice(0, 6));

  return {
    startMicros: BigInt(start) * 1000n + BigInt(micros),
    start: start + Math.floor(micros / 1000),
    end: given.length === 6 ? start + SECOND : firstInstant(following, zone),
    complete: given.length === 6,
    hasFraction: fraction !== null,
  };
}

/** Parts the date and time from the offset or the zone's name that follows them, if one does. */
function splitZone(text: string): { local: string; zone?: Zone } {
  const [, beforeOffset, offset] = OFFSET.exec(text.trim()) ?? [];
  // In "2026-03-04 15-30-07" the last field is no offset.
  if (offset !== undefined && (!offset.startsWith('-') || ENDS_IN_TIME.test(beforeOffset!))) {
    const fixed = parseOffset(text, offset);
    return { local: beforeOffset!, zone: () => fixed };
  }

  const [, beforeName, name] = ZONE_NAME.exec(text.trim()) ?? [];
  if (name === undefined) return { local: text.trim() };
  const zone = zoneNamed(name);
  if (zone) return { local: beforeName!, zone };

  const meanings = AMBIGUOUS_ZONES.get(name.toUpperCase());
  throw badTime(
    text,
    meanings === undefined
      ? `"${name}" is no known time zone; give a name such as Europe/Paris, or an offset`
      : `"${name}" is ambiguous; give ${meanings}, or an offset`,
  );
}

/** Whether a time names its zone, which the agents of 0.2.0 and before cannot read. */
export function namesZone(text: string): boolean {
  return !OFFSET.test(text.trim()) && ZONE_NAME.test(text.trim());
}

function splitFields(text: string, local: string): number[] {
  if (!/^\d[\d\s\-/:._t]*$/i.test(local)) throw badTime(text, 'it is not a date in numbers');

  const groups = local.match(/\d+/g)!;
  if (groups[0].length < 4) {
    throw badTime(text, 'the year must come first, or day and month cannot be told apart');
  }

  // A run of digits is cut into widths 4, 2, 2, 2, 2, 2.
  const fields = groups.flatMap((group, i) => {
    if (group.length > 2 && group.length % 2 === 1) {
      throw badTime(text, `"${group}" can be cut into fields in more than one way`);
    }
    const pairs = (i === 0 ? group.slice(4) : group).match(/\d\d?/g) ?? [];
    return i === 0 ? [group.slice(0, 4), ...pairs] : pairs;
  });
  if (fields.length > 6) throw badTime(text, 'it has more than six fields');
  return fields.map(Number);
}

function parseOffset(text: string, zone: string): number {
  const match = /([+-])(\d{1,2}?):?(\d{2})?$/.exec(/[+-]\d\d$/.test(zone) ? `${zone}:00` : zone);
  if (!match) return 0;
  if (/^[a-z]/i.test(zone)) {
    throw badTime(
      text,
      `PostgreSQL and ISO 8601 give "${zone}" opposite signs; write the offset alone`,
    );
  }

  const hours = Number(match[2]);
  const minutes = Number(match[3] ?? 0);
  if (hours > 15 || minutes > 59) throw badTime(text, 'its offset is out of range');
  return (match[1] === '-' ? -1 : 1) * (hours * 60 + minutes) * MINUTE;
}

/** The instants at which a zone's clocks show these fields: none or two where the clocks change. */
function instantsOf(fields: Fields, zone: Zone): number[] {
  const wall = asUtc(fields);
  return [...new Set([zone(wall - DAY), zone(wall + DAY)])]
    .map((offset) => wall - offset)
    .filter((instant) => instant + zone(instant) === wall);
}

function onlyInstant(text: string, fields: Fields, zone: Zone): number {
  const [instant, second] = instantsOf(fields, zone);
  if (instant === undefined) throw badTime(text, 'a clock change skips that time in this zone');
  if (second !== undefined) {
    throw badTime(text, 'a clock change repeats that time in this zone, so it needs an offset');
  }
  return instant;
}

/** For the edge of a span, such as a midnight. One that is skipped counts by the clocks before. */
function firstInstant(fields: Fields, zone: Zone): number {
  return instantsOf(fields, zone)[0] ?? asUtc(fields) - zone(asUtc(fields) - DAY);
}

function asUtc([year, month, ...rest]: Fields): number {
  return Date.UTC(year, month - 1, ...rest);
}

function utcFields(instant: number): number[] {
  return new Date(instant).toISOString().match(/\d+/g)!.slice(0, 6).map(Number);
}

function sameFields(a: readonly number[], b: readonly number[]): boolean {
  return a.every((value, i) => value === b[i]);
}

function parseSpanBesideAges(text: string, options: { needsOffset?: boolean }): TimeSpan {
  try {
    return parseTimeSpan(text, options);
  } catch (error) {
    if (!(error instanceof PgmusterError)) throw error;
    const { code, message, facts, hint } = error;
    throw new PgmusterError(code, message, {
      facts,
      hint: `${hint} An age such as 36h works too.`,
    });
  }
}

function badTime(text: string, reason: string): PgmusterError {
  return new PgmusterError('INVALID_ARGUMENT', `cannot read "${text}" as a time: ${reason}`, {
    facts: { value: text },
    hint: 'Write it as "2026-03-04 15:30:00", "2026-03-04 15:30:00 Europe/Paris" or "2026-03-04T15:30:00.250+01:00".',
  });
}

/** "2026-03-04 15:30:00", in this process's time zone. */
export function formatLocalTime(instant: number): string {
  return new Date(instant + HOST_ZONE(instant)).toISOString().slice(0, 19).replace('T', ' ');
}

/** With its offset, for text that may be read in another zone, as an agent's is. */
export function formatZonedTime(instant: number): string {
  const offset = HOST_ZONE(instant);
  const size = new Date(Math.abs(offset)).toISOString().slice(11, 16).replace(/:00$/, '');
  return `${formatLocalTime(instant)}${offset < 0 ? '-' : '+'}${size}`;
}

export function formatIsoTime(instant: number): string {
  return new Date(instant).toISOString();
}

export function wholeSecond(instant: number): number {
  return Math.floor(instant / SECOND) * SECOND;
}

/** The span of a typed time, or the moment that lies a typed duration, such as 2h, in the past. */
export function parseTimeOrAge(
  text: string,
  options: { needsOffset?: boolean } = {},
): Pick<TimeSpan, 'start' | 'end'> {
  if (!DURATION_PATTERN.test(text)) {
    const { start, end, hasFraction } = parseSpanBesideAges(text, options);
    return { start, end: hasFraction ? start + 1 : end };
  }
  const moment = Date.now() - parseDuration(text);
  return { start: moment, end: moment };
}
