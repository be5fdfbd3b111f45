import * as v from 'valibot';

import type { BackupContent } from '#catalog/backup-record';
import { PgmusterError, corruptData } from '#common/errors';
import type { ClusterDirectory, ClusterFile } from '#postgres/cluster/data-directory';

import type { ObjectStore, ObjectWriter } from '#storage/object-store';
import { RunningChecksum, formatChecksum } from '../checksum.js';
import { CHUNK_SIZE, chunkBuffer, decodeChunk, encodeChunk } from './chunk.js';
import { splitChunks, streamChunks } from './chunk-sequence.js';
import { parseStored } from '../document.js';
import { manifestKey } from '../layout.js';
import type { Objects } from '../objects.js';
import { noteStarts } from './extents.js';
import type { GroupRef, Piece } from './page-group.js';

export interface StoredFile extends ClusterFile {
  /** A page that no piece holds is as in the parent backup. */
  pieces: Piece[];
}

export interface Manifest {
  readonly directories: ClusterDirectory[];
  readonly groups: GroupRef[];
  readonly files: StoredFile[];
}

export type ManifestRef = BackupContent['manifest'];

/** Whether a path stays inside the directory that it is joined to. */
export function isSafePath(path: string): boolean {
  return !path.includes('\0') && !/(^|\/)\.{0,2}(\/|$)/.test(path);
}

type Line =
  | [
      'f',
      path: string,
      mode: number,
      size: number,
      inode: number,
      mtime: number,
      ctime: number,
      pieces: number[],
    ]
  | ['d', path: string, mode: number]
  | ['g', pack: string, offset: number, length: number, checksum: string];

const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;
const isNumber = (value: unknown): boolean => typeof value === 'number';
const isPath = (value: unknown): boolean => typeof value === 'string' && isSafePath(value);
const isMode = (value: unknown): boolean => isCount(value) && (value as number) <= 0o777;
const isHex = (value: unknown): boolean =>
  typeof value === 'string' && /^[0-9a-f]{16}$/.test(value);
const areCounts = (value: unknown): boolean => Array.isArray(value) && value.every(isCount);

/** By hand, because a schema took most of a validation's time. */
const FIELDS = new Map<unknown, ReadonlyArray<(value: unknown) => boolean>>([
  ['f', [isPath, isMode, isCount, isNumber, isNumber, isNumber, areCounts]],
  ['d', [isPath, isMode]],
  ['g', [isHex, isCount, isCount, isHex]],
]);

function isLine(line: unknown): line is Line {
  if (!Array.isArray(line)) return false;
  const fields = FIELDS.get(line[0]);
  return fields?.length === line.length - 1 && fields.every((fits, i) => fits(line[i + 1]));
}

const LinesSchema = v.custom<Line[]>((lines) => Array.isArray(lines) && lines.every(isLine));

function* linesOf({ directories, groups, files }: Manifest): Generator<Line> {
  for (const { path, mode } of directories) yield ['d', path, mode];
  for (const { pack, offset, length, checksum } of groups) {
    yield ['g', pack, offset, length, formatChecksum(checksum)];
  }

  const numbers = new Map(groups.map((group, number) => [group, number]));
  for (const { path, mode, size, inode, mtime, ctime, pieces } of files) {
    const flat = pieces.flatMap((p) => [p.slice, numbers.get(p.group)!, p.firstSlot, p.count]);
    yield ['f', path, mode, size, inode, mtime, ctime, flat];
  }
}

/** Each chunk holds a JSON array of whole entries. Small ones keep the event loop responsive. */
function* textsOf(manifest: Manifest): Generator<Buffer> {
  let entries: string[] = [];
  let length = 0;
  for (const line of linesOf(manifest)) {
    entries.push(JSON.stringify(line));
    length += entries.at(-1)!.length;
    if (length < CHUNK_SIZE / 8) continue;

    yield Buffer.from(`[${entries.join(',')}]`);
    entries = [];
    length = 0;
  }
  yield Buffer.from(`[${entries.join(',')}]`);
}

export async function writeManifest(
  { store, cipher }: Objects,
  backupId: string,
  name: ManifestRef['name'],
  manifest: Manifest,
): Promise<ManifestRef> {
  const key = manifestKey(backupId, name);
  await using writer = store.capabilities.resumesBackups
    ? exclusiveWriter(store, key)
    : await store.openWriter(key);
  const buffer = chunkBuffer();
  const whole = new RunningChecksum();
  let size = 0;

  for (const text of textsOf(manifest)) {
    const chunk = encodeChunk(text, buffer, true, { key, offset: size, cipher });
    whole.add(chunk);
    size += chunk.length;
    await writer.append(chunk);
  }

  await writer.commit();
  return { name, size, checksum: whole.toString() };
}

/** A backup in a bucket can be resumed, and a writer that wakes after that must not replace its manifest. */
function exclusiveWriter(store: ObjectStore, key: string): ObjectWriter {
  const chunks: Buffer[] = [];
  return {
    append: async (chunk) => void chunks.push(Buffer.from(chunk)),
    async commit() {
      if (await store.create(key, Buffer.concat(chunks))) return;
      throw new PgmusterError('LEASE_LOST', `another run has written "${key}"`, {
        facts: { object: key },
        hint: 'Run the backup again.',
      });
    },
    [Symbol.asyncDispose]: async () => {},
  };
}

/** From a bucket a manifest comes whole, in one request that can be made ahead. */
export async function fetchManifest(
  { store }: Objects,
  backupId: string,
  { name }: ManifestRef,
): Promise<Buffer | undefined> {
  if (!store.capabilities.hasCostlyRequests) return undefined;
  return (await store.get(manifestKey(backupId, name))) ?? Buffer.alloc(0);
}

export interface ManifestVisitor {
  directory?(directory: ClusterDirectory): void;
  file?(file: StoredFile): void;
  /** The reader needs only the groups, or only the files that have pieces. Chunks without those are not parsed. */
  readonly only?: 'groups' | 'pieces';
}

/** What a chunk's text must hold to be of interest. A file's name can only add false alarms. */
const SIGNS = { groups: /"g"/, pieces: /"g"|\[\s*\d/ };

/** Streams a manifest to `visitor`, and returns its groups. Trust what it saw only on success. */
export async function readManifest(
  objects: Objects,
  backupId: string,
  expected: ManifestRef,
  visitor: ManifestVisitor = {},
  fetched?: Buffer,
): Promise<GroupRef[]> {
  const key = manifestKey(backupId, expected.name);
  const buffer = chunkBuffer();
  const whole = new RunningChecksum();
  const groups: GroupRef[] = [];

  const object = fetched ?? (await fetchManifest(objects, backupId, expected));
  const chunks = object
    ? splitChunks(object, { key, cipher: objects.cipher })
    : streamChunks(objects, key);

  for await (const placed of chunks) {
    whole.add(placed.chunk);
    const text = decodeChunk(placed.chunk, buffer, placed).toString();

    if (visitor.only && !SIGNS[visitor.only].test(text)) continue;

    for (const line of parseStored(text, LinesSchema, key)) {
      if (line[0] === 'd') {
        visitor.directory?.({ path: line[1], mode: line[2] });
      } else if (line[0] === 'g') {
        const [, pack, offset, length, checksum] = line;
        groups.push({ backupId, pack, offset, length, checksum: BigInt(`0x${checksum}`) });
      } else {
        const [, path, mode, size, inode, mtime, ctime, flat] = line;
        const pieces = piecesOf(flat, groups, key);
        visitor.file?.({ path, mode, size, inode, mtime, ctime, pieces });
      }
    }
  }

  if (whole.toString() !== expected.checksum) {
    throw corruptData(`"${key}" is missing or is not the one that was written`, { object: key });
  }
  noteStarts(groups);
  return groups;
}

function piecesOf(flat: readonly number[], groups: readonly GroupRef[], key: string): Piece[] {
  // Of its exact length: an array that is pushed to takes room for 17.
  return Array.from({ length: Math.ceil(flat.length / 4) }, (_, number): Piece => {
    const i = 4 * number;
    const group = groups[flat[i + 1]!];
    const count = flat[i + 3];
    if (!group || count === undefined) throw corruptData(`"${key}" is malformed`, { object: key });
    return { slice: flat[i]!, group, firstSlot: flat[i + 2]!, count };
  });
}
