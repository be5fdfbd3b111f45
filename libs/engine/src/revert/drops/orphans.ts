/**
 * The rows of a dropped table whose parent has been deleted since. Had the table been there, they
 * would have gone with the parent, or kept it from going. They are conflicts.
 */
import { createReadStream } from 'node:fs';
import { createInterface } from 'node:readline';

import type { Session } from '#postgres/client/session';

import { valueOf } from '../spool.js';
import type { DroppedRelation, Reference } from './drop.js';
import { about } from './make-definition.js';
import { inOwnEncoding } from './table-parts.js';

/** Gets the values of `table.columns` in each such row, in the database's encoding. */
export type TakeOrphans = (
  table: DroppedRelation,
  rows: ReadonlyArray<ReadonlyArray<Buffer | null>>,
) => Promise<void>;

const BATCH_ROWS = 10_000;
const BATCH_BYTES = 8 << 20;

/**
 * The condition that a row has no parent. `own` gives the expression for one of its columns.
 * `unattached` are partitions of the parent that have come back, and are yet to be attached.
 */
function lacksParent(
  { parentName, isParentPartitioned, pairs }: Reference,
  own: (pair: Reference['pairs'][number]) => string,
  unattached: readonly string[] = [],
): string {
  const isSet = pairs.map((pair) => `num_nulls(${own(pair)}) = 0`);
  const isParent = pairs.map(
    (pair) => `p.${pair.theirs} ${pair.equals} ${own(pair)}::${pair.type} ${pair.collation}`,
  );
  const parents = [isParentPartitioned ? parentName : `ONLY ${parentName}`, ...unattached];
  const isAbsent = parents.map(
    (from) => `NOT EXISTS (SELECT FROM ${from} p WHERE ${isParent.join(' AND ')})`,
  );
  return `(${[...isSet, ...isAbsent].join(' AND ')})`;
}

/** For the preview. It sends the keys to the server in batches, and so writes nothing there. */
export async function findOrphans(
  session: Session,
  table: DroppedRelation,
  given: readonly Reference[],
  take: TakeOrphans,
): Promise<void> {
  const { columns, rows } = table;
  const references = given.filter(({ pairs }) => pairs.every(({ own }) => columns.includes(own)));
  if (!rows || references.length === 0) return;

  const sent = [...new Set(references.flatMap(({ pairs }) => pairs.map(({ own }) => own)))];
  const conditions = references.map((one) =>
    lacksParent(one, ({ own }) => `convert_from(c.key${sent.indexOf(own)}, getdatabaseencoding())`),
  );
  const query = `SELECT place::int FROM unnest(${sent.map((_, i) => `$${i + 1}::bytea[]`).join(', ')})
    WITH ORDINALITY AS c (${sent.map((_, i) => `key${i}`).join(', ')}, place) WHERE ${conditions.join(' OR ')}`;

  for await (const batch of batchesIn(rows.file)) {
    const keys = sent.map((name) => batch.map((row) => row[columns.indexOf(name)]));
    const found = await about(`table ${table.name}`, () =>
      session.query<{ place: number }>(query, keys),
    );
    if (found.length > 0) {
      await take(
        table,
        found.map(({ place }) => batch[place - 1]!),
      );
    }
  }
}

/** Takes them out of the tables that have just been filled, and with them the rows that refer to them in turn. */
export async function removeOrphans(
  session: Session,
  tables: readonly DroppedRelation[],
  references: readonly Reference[],
  take: TakeOrphans,
): Promise<void> {
  const byOid = new Map(tables.map((table) => [table.oid, table]));
  const queue = new Set(references);
  for (const reference of queue) {
    queue.delete(reference);
    const table = byOid.get(reference.table)!;
    const { parent, parentName, parentRoot, isParentPartitioned } = reference;
    const unattached = tables.filter(
      ({ kind, root }) =>
        kind === 'r' && root === parentRoot && isParentPartitioned && !byOid.has(parent),
    );
    const isOrphan = lacksParent(
      reference,
      ({ own }) => `c.${own}`,
      unattached.map(({ name }) => name),
    );
    await about(`table ${table.name}`, async () => {
      // The foreign key is about to take this lock anyway, and no parent may go between now and then.
      await session.query(`LOCK ${parentName} IN SHARE ROW EXCLUSIVE MODE`);
      await session.query(
        `DECLARE orphans CURSOR FOR SELECT ctid::text, ARRAY[${table.columns.map((name) => inOwnEncoding(`c.${name}::text`)).join(', ')}]::bytea[] AS values
         FROM ONLY ${table.name} c WHERE ${isOrphan}`,
      );
      for (;;) {
        const rows = await session.query<{ ctid: string; values: Array<Buffer | null> }>(
          `FETCH ${BATCH_ROWS} FROM orphans`,
        );
        if (rows.length === 0) break;
        await session.query(`DELETE FROM ONLY ${table.name} WHERE ctid = ANY ($1)`, [
          rows.map(({ ctid }) => ctid),
        ]);
        await take(
          table,
          rows.map(({ values }) => values),
        );
        for (const next of references) {
          if (next.parentRoot === table.root) queue.add(next);
        }
      }
      await session.query('CLOSE orphans');
    });
  }
}

async function* batchesIn(file: string): AsyncGenerator<Array<Array<Buffer | null>>> {
  let batch: Array<Array<Buffer | null>> = [];
  let bytes = 0;
  for await (const line of createInterface(createReadStream(file, 'latin1'))) {
    const values = line.split('\t').map(valueOf);
    batch.push(values.map((value) => (value === null ? null : Buffer.from(value, 'latin1'))));
    bytes += line.length;
    if (batch.length < BATCH_ROWS && bytes < BATCH_BYTES) continue;
    yield batch;
    batch = [];
    bytes = 0;
  }
  if (batch.length > 0) yield batch;
}
