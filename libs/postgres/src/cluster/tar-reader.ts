import { KIB } from '#common/units';

import { badBackup } from '../client/wire.js';

const BLOCK = 512;
const KINDS: Readonly<Record<string, TarEntry['kind']>> = { 0: 'file', 2: 'link', 5: 'directory' };

/** Where an archive's bytes come from. */
export interface ByteSource {
  /** Fills `into`, and returns how far: all of it, unless the archive ends. */
  read(into: Buffer): Promise<number>;
}

export interface TarEntry {
  /** As it came, but for a leading "./" and a directory's last slash. It may lead anywhere. */
  readonly name: string;
  readonly kind: 'file' | 'directory' | 'link';
  readonly size: number;
  readonly mode: number;
  /** In milliseconds since 1970. */
  readonly mtime: number;
}

/** Reads the tar archives that PostgreSQL writes: plain ustar, with no long names. It holds no content. */
export class TarReader {
  private readonly header = Buffer.alloc(BLOCK);
  private readonly waste = Buffer.allocUnsafe(64 * KIB);
  /** What has not been read of the current entry, and the padding after it. */
  private left = 0;
  private padding = 0;

  constructor(private readonly source: ByteSource) {}

  /** Passes over what is left of the last entry. Undefined when the archive has been read to its end. */
  async next(): Promise<TarEntry | undefined> {
    for (let rest = this.left + this.padding; rest > 0; rest -= this.waste.length) {
      await this.fill(this.waste.subarray(0, Math.min(rest, this.waste.length)));
    }
    this.left = 0;
    this.padding = 0;

    // Two blocks of zeros end an archive, which PostgreSQL leaves out before 15.
    for (let zeros = 0; ; zeros++) {
      const length = await this.source.read(this.header);
      if (length === 0) return undefined;
      if (length < BLOCK) throw cutShort();
      const isZeros = !this.header.some(Boolean);
      if (!isZeros && zeros === 0) break;
      if (!isZeros || zeros === 2) throw badBackup('an archive goes on after its end');
    }

    const entry = parseHeader(this.header);
    this.left = entry.size;
    this.padding = (BLOCK - (entry.size % BLOCK)) % BLOCK;
    return entry;
  }

  /** Fills `into` with the next bytes of the current file. */
  async read(into: Buffer): Promise<void> {
    if (into.length > this.left) throw badBackup('a file is shorter than its content says');
    this.left -= into.length;
    await this.fill(into);
  }

  private async fill(into: Buffer): Promise<void> {
    if ((await this.source.read(into)) < into.length) throw cutShort();
  }
}

function cutShort(): Error {
  return badBackup('an archive ends in the middle of a file');
}

function parseHeader(header: Buffer): TarEntry {
  // The checksum counts its own eight bytes as spaces.
  let sum = 8 * 0x20;
  for (let at = 0; at < BLOCK; at++) if (at < 148 || at >= 156) sum += header[at]!;
  if (sum !== numberAt(header, 148, 8)) throw badBackup("a file's header fails its checksum");

  const text = header.toString('utf8', 0, Math.min(100, header.indexOf(0) >>> 0));
  const kind = KINDS[String.fromCharCode(header[156]!)];
  const size = numberAt(header, 124, 12);
  // Byte 345 would begin a prefix of the name.
  if (kind === undefined || header[345] !== 0 || (kind !== 'file' && size > 0)) {
    throw badBackup(`${JSON.stringify(text)} is of a kind that PostgreSQL does not send`);
  }
  const name = text.replace(/^\.\//, '');
  return {
    name: kind === 'file' ? name : name.replace(/\/$/, ''),
    kind,
    size,
    mode: numberAt(header, 100, 8) & 0o777,
    // A time before 1970 comes as a huge number.
    mtime: header[136] === 0x80 ? 0 : numberAt(header, 136, 12) * 1000,
  };
}

/** Octal text, or for a file of 8 GiB and more a binary number after the byte 0x80. */
function numberAt(header: Buffer, offset: number, length: number): number {
  const field = header.subarray(offset, offset + length);
  const value =
    field[0] === 0x80
      ? field.subarray(1).reduce((number, byte) => number * 256 + byte, 0)
      : parseInt(/^ *([0-7]+)[ \0]*$/.exec(field.toString('latin1'))?.[1] ?? '', 8);
  if (!Number.isSafeInteger(value)) throw badBackup("a file's header has a malformed number");
  return value;
}
