import { createReadStream } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { createInflate } from 'node:zlib';

import { crc32c } from '@node-rs/crc32';

import { corruptData, hasErrno, messageOf } from '#common/errors';
import { ifExists } from '#common/files';
import { MIB } from '#common/units';
import { isSafePath } from '#repository/packs/manifest';

import type { OldBackup } from './old-catalog.js';

export type Payload = 'database' | 'arclog' | 'srvlog';

export interface ListedFile {
  readonly path: string;
  /** "F" holds page records, "f" the file itself, and "d" is a directory. */
  readonly type: string;
  /** Undefined when the backup does not store it: it was unchanged, or it vanished. */
  readonly stored: { readonly size: number; readonly crc: number } | undefined;
  readonly mode: number;
  readonly mtime: number;
}

const NOT_STORED = '18446744073709551615';

/** Paths are not escaped, so a line is read from its end. */
const LINE = /^(.+) (\S) (\d{1,20}) (\d{1,10}) (0[0-7]{0,6}) (\d{4}-\d\d-\d\d) (\d\d:\d\d:\d\d)$/s;

export function parseFileList(text: string, listPath: string): ListedFile[] {
  return text.split('\n').flatMap((line, index) => {
    if (line === '') return [];

    const [, path = '', type, size, crc, mode, day, time] = LINE.exec(line) ?? [];
    if (!isSafePath(path)) {
      throw corruptData(`line ${index + 1} of "${listPath}" is malformed`, {
        path: listPath,
        line: index + 1,
      });
    }

    const stored = size === NOT_STORED ? undefined : { size: Number(size), crc: Number(crc) };
    return [
      {
        path,
        type: type!,
        stored,
        mode: parseInt(mode!, 8) & 0o777,
        mtime: Date.parse(`${day}T${time}`) || 0,
      },
    ];
  });
}

/** Only the list of server logs may be absent. */
export async function readFileList(
  { directory }: OldBackup,
  payload: Payload,
): Promise<ListedFile[]> {
  const path = join(directory, `file_${payload}.txt`);
  const text = await ifExists(readFile(path, 'utf8'));
  if (text === undefined && payload !== 'srvlog') {
    throw corruptData(`"${path}" is missing`, { path });
  }
  return parseFileList(text ?? '', path);
}

/** A stored file's content, inflated. Its size and CRC are checked at the end: read it all. */
export async function* readStoredFile(
  backup: OldBackup,
  payload: Payload,
  file: ListedFile,
): AsyncGenerator<Buffer> {
  const path = join(backup.directory, payload, file.path);
  const seen = { size: 0, crc: 0 };
  const raw = createReadStream(path, { highWaterMark: MIB }).on('data', (part) => {
    seen.size += part.length;
    seen.crc = crc32c(part, seen.crc);
  });

  const isDeflated = backup.compressed && payload !== 'srvlog' && file.stored!.size > 0;
  try {
    yield* (
      isDeflated ? pipeline(raw, createInflate({ chunkSize: MIB / 4 }), () => {}) : raw
    ) as AsyncIterable<Buffer>;
  } catch (error) {
    if (!hasErrno(error, 'ENOENT', 'EISDIR', 'Z_DATA_ERROR', 'Z_BUF_ERROR', 'Z_NEED_DICT')) {
      throw error;
    }
    throw corruptData(`"${path}" is missing or damaged: ${messageOf(error)}`, { path });
  }

  if (seen.size !== file.stored!.size || seen.crc !== file.stored!.crc) {
    throw corruptData(`"${path}" does not have the size and CRC that its list gives`, { path });
  }
}

/** For files that must fit into memory, such as a WAL segment. */
export async function readWholeFile(
  backup: OldBackup,
  payload: Payload,
  file: ListedFile,
  limit: number,
): Promise<Buffer> {
  const parts: Buffer[] = [];
  let size = 0;
  for await (const part of readStoredFile(backup, payload, file)) {
    size += part.length;
    if (size > limit) {
      throw corruptData(`"${file.path}" of ${backup.name} is too large for what it is`);
    }
    parts.push(part);
  }
  return Buffer.concat(parts);
}
