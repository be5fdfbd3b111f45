import * as v from 'valibot';

import { corruptData } from '#common/errors';
import { LSN_PATTERN, parseLsn } from '#postgres/wal/lsn';

import { checksum, formatChecksum } from './checksum.js';
import type { Cipher } from './crypto/cipher.js';

const ENVELOPE = /^\{"checksum":"([0-9a-f]{16})","body":(.*)\}\n$/s;

/** A small JSON value with the checksum of its exact text. The result is JSON too. */
export function encodeDocument(body: unknown): Buffer {
  const text = JSON.stringify(body);
  return Buffer.from(
    `{"checksum":"${formatChecksum(checksum(Buffer.from(text)))}","body":${text}}\n`,
  );
}

export function decodeDocument<S extends v.GenericSchema>(
  bytes: Buffer,
  schema: S,
  key: string,
): v.InferOutput<S> {
  const [, expected, text = ''] = ENVELOPE.exec(bytes.toString()) ?? [];
  if (expected !== formatChecksum(checksum(Buffer.from(text)))) {
    throw corruptData(`"${key}" fails its checksum`, { object: key });
  }
  return parseStored(text, schema, key);
}

const SealedSchema = v.object({ sealed: v.string() });
const NO_CONTEXT = Buffer.alloc(0);

/** In an encrypted repository, a document whose body is another document, sealed, and what is to stay `clear`. */
export function sealDocument(
  document: Buffer,
  key: string,
  cipher: Cipher | undefined,
  clear: object = {},
): Buffer {
  if (!cipher) return document;
  return encodeDocument({
    sealed: cipher.sealCopy(document, key, NO_CONTEXT).toString('base64'),
    ...clear,
  });
}

export function openDocument(stored: Buffer, key: string, cipher: Cipher | undefined): Buffer {
  if (!cipher) return stored;

  const { sealed } = decodeDocument(stored, SealedSchema, key);
  const document = cipher.open(Buffer.from(sealed, 'base64'), key, NO_CONTEXT);
  if (!document) throw corruptData(`"${key}" was changed, or belongs elsewhere`, { object: key });
  return document;
}

export function parseStored<S extends v.GenericSchema>(
  json: string,
  schema: S,
  key: string,
): v.InferOutput<S> {
  try {
    return v.parse(schema, JSON.parse(json));
  } catch (error) {
    const where = v.isValiError(error) ? v.getDotPath(error.issues[0]) : null;
    throw corruptData(`"${key}" is malformed`, { object: key, field: where });
  }
}

export const Count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const Checksum = v.pipe(v.string(), v.regex(/^[0-9a-f]{16}$/));
export const StoredLsn = v.pipe(v.string(), v.regex(LSN_PATTERN), v.transform(parseLsn));
