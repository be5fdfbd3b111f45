import { pageOf } from '../wal/page-image.js';
import type { BlockRef, RecordBody } from '../wal/record-body.js';
import { KINDS, hasKindFlag, kindOf, xidOf } from '../wal/record-kinds.js';
import { TUPLE_HEADER_SIZE, itemsOf } from './heap-page.js';

const XMAX_EXCLUSIVE_LOCK = 0x40;
const XMAX_KEY_SHARE_LOCK = 0x10;
const XMAX_LOCK_ONLY = 0x80;
const XMIN_COMMITTED = 0x100;
const XMIN_INVALID = 0x200;
const XMAX_COMMITTED = 0x400;
const XMAX_INVALID = 0x800;
const XMAX_IS_MULTI = 0x1000;

const PREFIX_FROM_OLD = 0x20;
const SUFFIX_FROM_OLD = 0x40;

/** Stands for a transaction that is known to have committed, as in PostgreSQL. 0 stands for none. */
export const FROZEN_XID = 2;

/** One version of a row. */
export interface Tuple {
  readonly xmin: number;
  xmax: number;
  /** Its columns. */
  readonly data: Buffer;
}

/** What a record did to a row: an insert has no `before`, and a delete no `after`. */
export interface RowChange {
  readonly before?: Buffer;
  readonly after?: Buffer;
}

/**
 * The tuples of a small table, kept up to date from WAL. Pruning and freezing are not replayed: they
 * change no row that can be seen, and a line that is used again is overwritten.
 */
export class HeapFile {
  private readonly pages = new Map<number, Map<number, Tuple>>();
  /** For the offset of a column of four bytes, the tuples by its value. */
  private readonly indexes = new Map<number, Map<number, Set<Tuple>>>();

  copy(): HeapFile {
    const copy = new HeapFile();
    for (const [block, lines] of this.pages) {
      for (const [line, tuple] of lines) copy.put(block, line, { ...tuple });
    }
    return copy;
  }

  *all(): Generator<Tuple> {
    for (const lines of this.pages.values()) yield* lines.values();
  }

  where(offset: number, value: number): Iterable<Tuple> {
    if (!this.indexes.has(offset)) {
      this.indexes.set(offset, new Map());
      for (const tuple of this.all()) this.index(tuple, offset);
    }
    return this.indexes.get(offset)!.get(value) ?? [];
  }

  setPage(block: number, page: Buffer): void {
    this.clearPage(block);
    for (const [line, item] of itemsOf(page)) this.put(block, line, tupleOf(item, block, line));
  }

  /** Replays a record of this file. */
  apply(record: Buffer, { blocks, data }: RecordBody): RowChange[] {
    const heapBlocks = blocks.filter(({ fork }) => fork === 0);
    for (const { block, image } of heapBlocks) if (image) this.setPage(block, pageOf(image));

    const [target, source = target] = heapBlocks;
    if (!target || !source) return [];
    const xid = xidOf(record);
    const isNewPage = hasKindFlag(record);
    const add = (line: number, columns: () => Buffer | undefined): Buffer | undefined => {
      const row = target.image ? undefined : columns();
      if (row) this.put(target.block, line, { xmin: xid, xmax: 0, data: Buffer.from(row) });
      return this.pages.get(target.block)?.get(line)?.data;
    };
    const end = ({ block }: BlockRef, line: number): Buffer | undefined => {
      const tuple = this.pages.get(block)?.get(line);
      if (tuple) tuple.xmax = xid;
      return tuple?.data;
    };
    const begin = (): void => {
      if (isNewPage && !target.image) this.clearPage(target.block);
    };

    switch (kindOf(record)) {
      case KINDS.insert:
        begin();
        return [{ after: add(data.readUInt16LE(0), () => loggedColumns(target.data, 0)) }];
      case KINDS.multiInsert: {
        begin();
        let at = 0;
        const next = (): Buffer => {
          const start = at + (at % 2);
          at = start + 7 + target.data.readUInt16LE(start);
          return loggedColumns(target.data.subarray(0, at), start + 2);
        };
        return Array.from({ length: data.readUInt16LE(2) }, (_, i) => ({
          after: add(isNewPage ? i + 1 : data.readUInt16LE(4 + 2 * i), next),
        }));
      }
      case KINDS.delete:
        return [{ before: end(target, data.readUInt16LE(4)) }];
      case KINDS.update:
      case KINDS.hotUpdate: {
        const before = end(source, data.readUInt16LE(4));
        begin();
        const columns = (): Buffer | undefined => updatedColumns(target.data, data[7]!, before);
        return [{ before, after: add(data.readUInt16LE(12), columns) }];
      }
      default:
        return [];
    }
  }

  private put(block: number, line: number, tuple: Tuple): void {
    const lines = this.pages.get(block) ?? new Map<number, Tuple>();
    this.pages.set(block, lines);
    const old = lines.get(line);
    if (old) this.unindex(old);
    lines.set(line, tuple);
    for (const offset of this.indexes.keys()) this.index(tuple, offset);
  }

  private clearPage(block: number): void {
    for (const tuple of this.pages.get(block)?.values() ?? []) this.unindex(tuple);
    this.pages.delete(block);
  }

  private index(tuple: Tuple, offset: number): void {
    if (tuple.data.length < offset + 4) return;
    const index = this.indexes.get(offset)!;
    const value = tuple.data.readUInt32LE(offset);
    index.set(value, (index.get(value) ?? new Set<Tuple>()).add(tuple));
  }

  private unindex(tuple: Tuple): void {
    for (const [offset, index] of this.indexes) {
      if (tuple.data.length < offset + 4) continue;
      const value = tuple.data.readUInt32LE(offset);
      index.get(value)?.delete(tuple);
      if (index.get(value)?.size === 0) index.delete(value);
    }
  }
}

/** Takes over what the tuple's hint bits say of its transactions. */
function tupleOf(item: Buffer, block: number, line: number): Tuple {
  const mask = item.readUInt16LE(20);
  const data = Buffer.from(item.subarray(item[22]));
  const xmin = mask & XMIN_COMMITTED ? FROZEN_XID : mask & XMIN_INVALID ? 0 : item.readUInt32LE(0);

  const lockBits = mask & (XMAX_IS_MULTI | XMAX_EXCLUSIVE_LOCK | XMAX_KEY_SHARE_LOCK);
  if (mask & (XMAX_INVALID | XMAX_LOCK_ONLY) || lockBits === XMAX_EXCLUSIVE_LOCK) {
    return { xmin, xmax: 0, data };
  }
  // A multixact is not looked up. One that has updated the row has left a link to the new version.
  const linked = item.readUInt16LE(12) * 0x10000 + item.readUInt16LE(14);
  const isUpdated = linked !== block || item.readUInt16LE(16) !== line;
  if (mask & XMAX_IS_MULTI) return { xmin, xmax: isUpdated ? FROZEN_XID : 0, data };
  return { xmin, xmax: mask & XMAX_COMMITTED ? FROZEN_XID : item.readUInt32LE(4), data };
}

/** WAL has five bytes of a tuple's header, the last being its length, then its null bitmap and its columns. */
function loggedColumns(logged: Buffer, header: number): Buffer {
  return logged.subarray(header + 5 + logged.readUInt8(header + 4) - TUPLE_HEADER_SIZE);
}

/** An update leaves out what the start and the end of its row have in common with the old one. */
function updatedColumns(
  logged: Buffer,
  flags: number,
  old: Buffer | undefined,
): Buffer | undefined {
  const prefix = flags & PREFIX_FROM_OLD ? logged.readUInt16LE(0) : 0;
  const suffixAt = flags & PREFIX_FROM_OLD ? 2 : 0;
  const suffix = flags & SUFFIX_FROM_OLD ? logged.readUInt16LE(suffixAt) : 0;
  const middle = loggedColumns(logged, suffixAt + (flags & SUFFIX_FROM_OLD ? 2 : 0));
  if (prefix + suffix === 0) return middle;
  return old && Buffer.concat([old.subarray(0, prefix), middle, old.subarray(old.length - suffix)]);
}
