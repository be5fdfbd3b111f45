import { PgmusterError, hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { formatLocation } from '#storage/location';
import type { ObjectStore } from '#storage/object-store';

import { readDescription, type Description } from './description.js';
import { DESCRIPTION_KEYS } from './layout.js';

/** Throws for a repository that is not there, or cannot be read, and says if the bucket still has it. */
export async function requireDescription(store: ObjectStore): Promise<Description> {
  const description = await readDescription(store).catch(async (error: unknown) => {
    const hint = hasCode(error, 'CORRUPT_DATA', 'FORMAT_TOO_NEW') && (await hintAtVersions(store));
    if (!hint) throw error;
    const { code, message, facts } = error;
    // An upgrade overwrites the description too, and is the likelier cause of a format that is too new.
    const first = code === 'FORMAT_TOO_NEW' ? error.hint : '';
    throw new PgmusterError(code, message, { facts, hint: `${first}${hint}`.trim() });
  });
  if (description) return description;

  const path = formatLocation(store.location);
  const hint = await hintAtVersions(store);
  const asOf = store.capabilities.versioning?.asOf;
  const absence =
    asOf === undefined
      ? `there is no repository in "${path}"`
      : `at ${formatIsoTime(asOf)} there was no repository in "${path}"`;
  throw new PgmusterError(
    'REPOSITORY_NOT_FOUND',
    `${absence}${hint && ', but the bucket has versions of one'}`,
    {
      facts: { path, ...(hint && { hasVersions: true }) },
      hint:
        hint.trim() ||
        'Check the address, and the mount if it has one. "pgmuster init" makes a new repository.',
    },
  );
}

/** Sentences that follow others. Empty unless the bucket has another description than the one that was read. */
export async function hintAtVersions(store: ObjectStore): Promise<string> {
  const versioning = store.capabilities.versioning;
  const changes = (await versioning?.changesOf(DESCRIPTION_KEYS[0]).catch(() => [])) ?? [];
  const made = changes.findLast(({ isDeletion }) => !isDeletion);
  if (!made) return '';

  const [later] = changes.slice(0, changes.indexOf(made)).slice(-1);
  if (!later && made.at <= (versioning!.asOf ?? Infinity)) return '';
  const fate = later
    ? `, and ${later.isDeletion ? 'deleted' : 'overwritten'} at ${formatIsoTime(later.at)}`
    : '';
  const advice =
    versioning!.asOf === undefined
      ? '"--as-of TIME" reads the bucket as it was before any harm was done.'
      : 'Give --as-of a time at which it was there, with an offset such as Z.';
  return ` Its description was written at ${formatIsoTime(made.at)}${fate}. ${advice}`;
}
