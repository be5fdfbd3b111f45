import { quoteText } from '#postgres/catalogs/identifiers';
import { PG_CLASS } from '#postgres/catalogs/system-rows';

import { keyOf } from './catalog-objects.js';
import type { Description } from './describe-tables.js';
import type { Encoded } from './encoded-session.js';
import { dollarQuoted, noteMade } from './finishing-script.js';
import { partKey, partName, type Outcome } from './finishing-steps.js';
import { closingBlock } from './privileges.js';
import { createSequence } from './sequences.js';
import type { Sink } from './sink.js';

/** Makes the tables, empty and bare, with their types and sequences. */
export async function makeTables({ original, staged }: Description, sink: Sink): Promise<void> {
  const free = new Set(original.carried.filter(({ role }) => role === 'free').map(keyOf));
  const make = (statement: Encoded, key: string | undefined): Promise<void> =>
    sink.run(!sink.live && key && free.has(key) ? unlessThere(statement, key) : statement);

  // An extension goes into its old schema at once, since the tables name its types by that.
  const homes = new Set([...staged.objects, ...staged.extensions].map(({ schema }) => schema));
  for (const schema of original.schemas.filter(({ name }) => homes.has(name))) {
    const closing = `DO ${dollarQuoted(closingBlock(`(${schema.address})`))}`;
    const statements = `CREATE SCHEMA ${schema.name}; ${closing}; ${sink.live ? schema.ownership : ''}`;
    await sink.run(unlessThere(statements, keyOf(schema)));
  }
  for (const statement of new Set(staged.extensions.map(({ definition }) => definition))) {
    await sink.run(statement);
  }
  for (const { statement, key } of staged.before) await make(statement, key);
  for (const sequence of staged.sequences) {
    await make(createSequence(sequence), keyOf({ catalog: PG_CLASS, oid: sequence.oid }));
  }

  // Nobody new may read them, whatever default privileges say. A file does this later for what it may not have made.
  const own = staged.objects.filter((object) => sink.live || !free.has(keyOf(object)));
  const addresses = own
    .filter((object) => sink.live || object.catalog === PG_CLASS)
    .map(({ address }) => `(${address})`);
  if (addresses.length > 0) {
    await sink.run(`DO ${dollarQuoted(closingBlock(addresses.join(', ')))}`);
  }
}

/** Adds to the filled tables what runs no user's code, and touches nothing else. The script has the rest. */
export async function completeTables(
  { original, staged }: Description,
  sink: Sink,
): Promise<Outcome> {
  const made = new Set<string>();
  const refused = new Set<string>();
  const attempt = async (key: string, what: Encoded, statement: Encoded): Promise<void> => {
    const result = await sink.attempt(what, statement);
    if (result === 'made') made.add(key);
    if (result === 'refused') refused.add(key);
  };

  const related = new Map(original.related.map((object) => [keyOf(object), object]));
  // A file makes functions and extensions only at its end, so all that may need one waits until then.
  const indexes = sink.live || !original.dump ? staged.indexes : [];
  for (const { key, statement, joins } of indexes) {
    const index = key === undefined ? undefined : related.get(key);
    if (index && !index.callsOwnCode) await attempt(key!, index.what, statement);
    if (joins?.every((joined) => made.has(joined))) await sink.run(statement);
  }

  const carried = new Set(original.carried.map(keyOf));
  for (const part of staged.looseParts) {
    // A default is not run until a row is added.
    const runsOwnCode = part.callsOwnCode && part.kind.endsWith('check');
    // Where a file is loaded, the domain may be one that was there already.
    const mustWait = !sink.live && (part.hasNeeds || part.kind.startsWith('domain'));
    if (!carried.has(part.holder) || runsOwnCode || mustWait) continue;
    await attempt(partKey(part), partName(part), part.statement);
  }

  // Without its policies, such a table shows no row to anyone but its owner.
  for (const table of staged.secured) {
    await sink.run(`ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY`);
  }
  return { made, refused };
}

/** For what the tables share with others, and so may have survived them. */
function unlessThere(statement: Encoded, key: string): Encoded {
  return `DO ${dollarQuoted(`BEGIN EXECUTE ${dollarQuoted(statement)}; EXECUTE ${quoteText(noteMade(key))};
EXCEPTION WHEN duplicate_object OR duplicate_schema OR duplicate_table OR duplicate_function THEN NULL; END`)}`;
}
