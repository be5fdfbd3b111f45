/** Writes steps as a script for psql. */
import { quoteText } from '#postgres/catalogs/identifiers';
import { EXACT_TEXT } from '#postgres/client/exact-text';

import { NOT_THERE } from './catalog-objects.js';
import type { Encoded, Encoding } from './encoded-session.js';
import { closingBlock } from './privileges.js';

/** Statements that succeed or fail together. */
export interface Step {
  readonly what: Encoded;
  readonly sql: Encoded;
  /** A condition, from `has`, `lacks` or `wasMade`. Unset, the step is always run. */
  readonly when?: Encoded;
  /** If it fails, so does the whole transaction. Any other step is left out with a warning. */
  readonly isVital?: boolean;
}

export const has = (address: Encoded): Encoded => `pg_temp.has(${address})`;
export const lacks = (address: Encoded): Encoded => `NOT ${has(address)}`;

/** Takes back what default privileges have granted on an object that was just made. */
export const close = (address: Encoded): Encoded => `CALL pg_temp.close(${address});`;

/** A transaction notes in a setting which of the objects that might have existed it has made. */
const MADE = `coalesce(pg_catalog.current_setting('pgmuster.made', true), '')`;
export const noteMade = (key: string): string =>
  `DO $$BEGIN PERFORM pg_catalog.set_config('pgmuster.made', ${MADE} || '(${key})', true); END$$;`;
export const wasMade = (key: string): string => `pg_catalog.strpos(${MADE}, '(${key})') > 0`;

/** Text as it stands, between dollar quotes that it does not hold. */
export function dollarQuoted(text: Encoded): Encoded {
  let tag = '$sql$';
  for (let n = 1; `${text}$`.includes(tag); n++) tag = `$sql${n}$`;
  return `${tag}${text}${tag}`;
}

/** The classes of error that say nothing of a step itself: a deadlock, a full disk, a lock timeout and the like. */
const HELPERS = `CREATE FUNCTION pg_temp.has(kind text, names text[], arguments text[]) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_get_object_address(kind, names, arguments);
  RETURN true;
EXCEPTION WHEN ${NOT_THERE} THEN
  RETURN false;
END$$;
CREATE FUNCTION pg_temp.owns_large_object(object oid) RETURNS boolean LANGUAGE sql AS $$
  SELECT EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = object AND pg_get_userbyid(lomowner) = current_user)$$;
CREATE PROCEDURE pg_temp.close(kind text, names text[], arguments text[]) LANGUAGE plpgsql AS $$
${closingBlock('(kind, names, arguments)')}$$;
CREATE PROCEDURE pg_temp.step(what text, is_due boolean, statements text, is_vital boolean DEFAULT false) LANGUAGE plpgsql AS $$
BEGIN
  IF is_due THEN EXECUTE statements; END IF;
EXCEPTION WHEN OTHERS THEN
  IF is_vital OR SQLSTATE = '55P03' OR left(SQLSTATE, 2) IN ('40', '53', '57', 'XX') THEN
    RAISE EXCEPTION '%: %', what, SQLERRM USING ERRCODE = SQLSTATE, HINT = 'Mend that, and run this file again.';
  END IF;
  RAISE WARNING 'left out %: %', what, SQLERRM;
  PERFORM set_config('pgmuster.left_out', (current_setting('pgmuster.left_out')::int + 1)::text, true);
END$$;
SET LOCAL pgmuster.left_out = :left_out;`;

const END_OF_STEPS = `SELECT current_setting('pgmuster.left_out') AS left_out \\gset
DROP ROUTINE pg_temp.has, pg_temp.owns_large_object, pg_temp.close, pg_temp.step;`;

/** After an error, psql would read rows as commands. */
export const PREAMBLE = `\\set ON_ERROR_STOP on
\\set QUIET on
\\set SHOW_CONTEXT never
\\set left_out 0
`;

/** The settings end with the transaction, or a pooler would hand them on to the application. */
export function beginning(encoding: Encoding): string {
  const settings = {
    client_encoding: encoding.name,
    ...EXACT_TEXT,
    client_min_messages: 'warning',
    statement_timeout: '0',
    // The application queues up behind a statement that waits for one of its tables.
    lock_timeout: '10s',
  };
  const lines = Object.entries(settings).map(
    ([name, value]) => `SET LOCAL ${name} = ${quoteText(value)};\n`,
  );
  return `BEGIN;\n${lines.join('')}`;
}

/** Runs the steps in the transaction that is under way, and commits it. */
export function ending(steps: readonly Step[]): Encoded {
  if (steps.length === 0) return 'COMMIT;\n';
  const calls = steps.map(
    ({ what, sql, when = 'true', isVital }) =>
      `CALL pg_temp.step(${quoteText(what)}, ${when}, ${dollarQuoted(`\n${sql}\n`)}${isVital ? ', is_vital => true' : ''});`,
  );
  return `${[HELPERS, ...calls, END_OF_STEPS].join('\n\n')}\nCOMMIT;\n`;
}

/** What finishes a rescue: the steps of one transaction, and then those of others that must not hold its locks. */
export interface Finish {
  readonly steps: readonly Step[];
  readonly later: ReadonlyArray<readonly Step[]>;
}

/** The rest of a file whose first transaction is under way. */
export function finishing(encoding: Encoding, { steps, later }: Finish): Encoded {
  const others = later
    .filter((some) => some.length > 0)
    .map((some) => `\n${beginning(encoding)}${ending(some)}`);
  return [ending(steps), ...others].join('');
}

/** The script for tables that are in a schema of the running database. It fails in the end if it has left anything out. */
export function finishingScript(encoding: Encoding, finish: Finish): Encoded {
  return `-- Written by pgmuster. It moves rescued tables into place, and adds what they still lack.
-- Run it with psql -f. It may be run again, and then adds only what is missing.
${PREAMBLE}
${beginning(encoding)}${finishing(encoding, finish)}
SELECT :left_out = 0 AS is_whole \\gset
\\if :is_whole
\\echo The rescued tables are in place.
\\else
DO $$BEGIN RAISE EXCEPTION 'the rescued tables are in place, but lack what the warnings name'
  USING HINT = 'Mend that, and run this file again.'; END$$;
\\endif
`;
}
