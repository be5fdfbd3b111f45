import { parseTimeOrAge, formatIsoTime } from '#common/time';
import { MINUTE } from '#common/units';
import * as value from '#settings/values';
import { canReadPast, formatLocation } from '#storage/location';
import { locationAt } from '#storage/open-store';

import { usageError } from './arguments.js';

/** A second repository's address, as it was typed. */
export function parseAddress(text: string): string {
  const address = value.repository.parse(text);
  if (address !== undefined) return address;
  // It is not quoted, since it may have a password in it.
  throw usageError("that is not a mirror's address", `Give ${value.repository.expected}.`);
}

/** The address of a bucket as it was at a time. It carries the time wherever it goes, as into restore_command. */
export function addressAsOf(address: string, time: string): string {
  const location = locationAt(address);
  if (!canReadPast(location)) {
    throw usageError(
      '--as-of needs an S3 bucket that keeps versions',
      'It goes back in the bucket. To go back in the database, give --recovery-target-time.',
    );
  }
  const { start } = parseTimeOrAge(time);
  if (start > Date.now() + MINUTE) {
    throw usageError(
      `--as-of ${formatIsoTime(start)} lies in the future`,
      'Check the time zone, or give an offset such as Z or +01.',
    );
  }
  const past = { ...location, asOf: formatIsoTime(start) };
  return formatLocation(past);
}
