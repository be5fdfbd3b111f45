import { HOUR, SECOND } from './units.js';

/** A zone's offset from UTC at an instant. Both are in milliseconds. */
export type Zone = (instant: number) => number;

/**
 * The abbreviations that the tz database has in use, and so PostgreSQL logs, with their hours from
 * UTC. Other zones are logged as an offset. The Philippines also write PST, and Cuba CDT; these are
 * read as PostgreSQL reads them.
 */
// prettier-ignore
const ABBREVIATIONS: Readonly<Record<string, number>> = {
  SST: -11, HST: -10, HDT: -9, AKST: -9, AKDT: -8, PST: -8, PDT: -7, MST: -7, MDT: -6, CDT: -5,
  EST: -5, EDT: -4, AST: -4, NST: -3.5, ADT: -3, NDT: -2.5, WET: 0, WEST: 1, BST: 1, CET: 1,
  MET: 1, WAT: 1, CEST: 2, MEST: 2, EET: 2, CAT: 2, SAST: 2, EEST: 3, EAT: 3, IDT: 3, MSK: 3,
  PKT: 5, WIB: 7, WITA: 8, AWST: 8, HKT: 8, WIT: 9, JST: 9, KST: 9, ACST: 9.5, AEST: 10, CHST: 10,
  ACDT: 10.5, AEDT: 11, NZST: 12, NZDT: 13,
};

/** The abbreviations that much of the world takes for different zones. */
export const AMBIGUOUS_ZONES: ReadonlyMap<string, string> = new Map([
  ['CST', 'America/Chicago, Asia/Shanghai or America/Havana'],
  ['IST', 'Asia/Kolkata, Europe/Dublin or Asia/Jerusalem'],
]);

export const HOST_ZONE: Zone = (instant) => -new Date(instant).getTimezoneOffset() * 60 * SECOND;

/** The zone of a name such as Europe/Paris, or of an abbreviation that is not ambiguous. */
export function zoneNamed(name: string): Zone | undefined {
  const hours = ABBREVIATIONS[name.toUpperCase()];
  if (hours !== undefined) return () => hours * HOUR;
  // Intl has meanings of its own for three letters: its ART is Cairo.
  if (name.length <= 3) return undefined;

  let format: Intl.DateTimeFormat;
  try {
    format = new Intl.DateTimeFormat('en-US', { timeZone: name, timeZoneName: 'longOffset' });
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
  return (instant) => {
    const [, sign, h = 0, m = 0, s = 0] =
      /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(format.format(instant)) ?? [];
    return (sign === '-' ? -1 : 1) * (Number(h) * 3600 + Number(m) * 60 + Number(s)) * SECOND;
  };
}
