import { promisify } from 'node:util';
import { zstdCompress, zstdDecompress } from 'node:zlib';

import * as v from 'valibot';

import { corruptData } from '#common/errors';
import type { Cipher } from '#repository/crypto/cipher';
import { WrappedKeySchema } from '#repository/crypto/wrapped-key';
import { Count, parseStored } from '#repository/document';

export const FORMAT = 1;

/** Each value is PostgreSQL's own text for it, so that a column of any type comes back exactly. */
export const RowsSchema = v.array(v.array(v.nullable(v.string())));
export type Rows = v.InferOutput<typeof RowsSchema>;

const PartSchema = v.object({
  /** It has the rows whose `sequence`, divided by the size of a part, gives this. */
  index: Count,
  name: v.pipe(v.string(), v.hexadecimal()),
  rows: Count,
});
export type Part = v.InferOutput<typeof PartSchema>;

const SavedTableSchema = v.object({
  name: v.string(),
  columns: v.array(v.string()),
  /** A table has its rows here or, if it is history, in parts that copies share. */
  rows: RowsSchema,
  parts: v.array(PartSchema),
});
export type SavedTable = v.InferOutput<typeof SavedTableSchema>;

/** The server's state at one moment. */
export const CopySchema = v.object({
  id: v.string(),
  savedAt: v.number(),
  host: v.string(),
  version: v.string(),
  serverId: v.string(),
  predecessors: v.array(v.string()),
  /** Those that its database had, in order. */
  migrations: v.array(v.string()),
  /** What agents have in their files, if the queue is the embedded one. */
  embeddedQueue: v.optional(
    v.object({ port: Count, queuePassword: v.pipe(v.string(), v.hexadecimal()) }),
  ),
  tables: v.array(SavedTableSchema),
});
export type Copy = v.InferOutput<typeof CopySchema>;

/** Each copy carries the key, so that no one damaged object makes the others unreadable. */
export const EnvelopeSchema = v.object({
  format: v.literal(FORMAT),
  key: WrappedKeySchema,
  sealed: v.string(),
});

const NO_CONTEXT = Buffer.alloc(0);

export async function seal(json: string, key: string, cipher: Cipher): Promise<Buffer> {
  return cipher.sealCopy(await promisify(zstdCompress)(json), key, NO_CONTEXT);
}

export async function unseal<S extends v.GenericSchema>(
  sealed: Buffer,
  schema: S,
  key: string,
  cipher: Cipher,
): Promise<v.InferOutput<S>> {
  const packed = cipher.open(sealed, key, NO_CONTEXT);
  if (!packed) throw corruptData(`"${key}" was changed, or belongs elsewhere`, { object: key });
  return parseStored((await promisify(zstdDecompress)(packed)).toString(), schema, key);
}
