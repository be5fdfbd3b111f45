import { FORMATS, type Format } from '#catalog/formats';
import type { Options } from '#settings/table';

import { usageError } from './arguments.js';

/** The format that --format asks of a new repository. */
export function formatOf({ format }: Options): Format | undefined {
  const found = FORMATS.find((one) => String(one) === format);
  if (found || format === undefined) return found;

  throw usageError(
    `there is no repository format "${format}"`,
    'Give --format 1 if hosts with pgmuster 0.2.0 or older share the repository, and else leave it out.',
  );
}
