/** The rows of pg_attribute and pg_description, as far as they are read without a server. */
import { nameOf } from './system-rows.js';

export const PG_ATTRIBUTE = 1249;
export const PG_DESCRIPTION = 2609;

/** The column that an update of pg_attribute drops, if it does. PostgreSQL renames such a column. */
export function droppedColumn(
  before: Buffer,
  after: Buffer,
): { table: number; number: number; name: Buffer } | undefined {
  const droppedAs = (row: Buffer): string | undefined =>
    /^\.{8}pg\.dropped\.(\d+)\.{8}$/.exec(nameOf(row).toString('latin1'))?.[1];
  const number = droppedAs(after);
  return number !== undefined && droppedAs(before) === undefined
    ? { table: before.readUInt32LE(0), number: Number(number), name: nameOf(before) }
    : undefined;
}

/** Whether a row of pg_description is about an object of `catalog`, and begins with some ASCII text. */
export function commentBegins(row: Buffer, catalog: number, text: string): boolean {
  // A short value has a header of one byte, whose lowest bit is set, and a longer one has four.
  const start = row.readUInt8(12) & 1 ? 13 : 16;
  return (
    row.readUInt32LE(4) === catalog && row.toString('latin1', start, start + text.length) === text
  );
}
