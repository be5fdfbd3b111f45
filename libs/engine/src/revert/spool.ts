import { closeSync, openSync, readSync, rmSync, writeFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import copyStreams from 'pg-copy-streams';

import { KIB } from '#common/units';
import { quoteText } from '#postgres/catalogs/identifiers';
import type { Session } from '#postgres/client/session';

const NEWLINE = 0x0a;
const BATCH = 64 * KIB;

/**
 * A file of rows in COPY's text format, so that memory need not hold them. A row is a string with
 * one character for each byte, and so stays in the database's own encoding.
 */
export class Spool implements Disposable {
  private readonly fd: number;
  private size = 0;
  /** What was read last. Rows are mostly wanted in order, from a few parts of the file by turns. */
  private readonly windows = Array.from({ length: 4 }, () => ({
    room: Buffer.allocUnsafe(8 * KIB),
    start: 0,
    bytes: Buffer.alloc(0),
  }));

  constructor(
    private readonly path: string,
    readonly encoding: string,
  ) {
    this.fd = openSync(path, 'wx+', 0o600);
  }

  /** Adds the rows of a query. `onRow` gets each one's first field, and the place by which `fields` finds it. */
  async fill(
    session: Session,
    query: string,
    onRow: (first: string, place: number) => void,
  ): Promise<void> {
    const rows = session.submit(copyStreams.to(`COPY (${query}) TO STDOUT ${this.options}`));
    let place = this.size;
    let head = '';
    const take = (chunk: Buffer): void => {
      writeFileSync(this.fd, chunk);
      let start = 0;
      for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
        onRow(firstField(head + chunk.toString('latin1', start, Math.min(end, start + 32))), place);
        head = '';
        start = end + 1;
        place = this.size + start;
      }
      head = (head + chunk.toString('latin1', start, start + 32)).slice(0, 32);
      this.size += chunk.length;
    };

    // A COPY that is not read to its end would leave the session unable to roll back.
    const failures: unknown[] = [];
    for await (const chunk of rows as AsyncIterable<Buffer>) {
      try {
        if (failures.length === 0) take(chunk);
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0) throw failures[0];
  }

  fields(place: number): string[] {
    for (const { start, bytes } of this.windows) {
      const end = place < start ? -1 : bytes.indexOf(NEWLINE, place - start);
      if (end >= 0) return bytes.toString('latin1', place - start, end).split('\t');
    }

    const oldest = this.windows.pop()!;
    for (let { room } = oldest; ; room = Buffer.allocUnsafe(8 * room.length)) {
      const bytes = room.subarray(0, readSync(this.fd, room, 0, room.length, place));
      const end = bytes.indexOf(NEWLINE);
      if (end < 0 && bytes.length < room.length) throw new Error(`"${this.path}" is cut short`);
      if (end < 0) continue;
      this.windows.unshift({ room: oldest.room, start: place, bytes });
      return bytes.toString('latin1', 0, end).split('\t');
    }
  }

  /** Sends rows to `target`, which is a table with a list of its columns. */
  async send(session: Session, target: string, rows: Iterable<readonly string[]>): Promise<void> {
    const taker = session.submit(copyStreams.from(`COPY ${target} FROM STDIN ${this.options}`));
    await pipeline(Readable.from(batches(rows)), taker);
  }

  private get options(): string {
    return `(ENCODING ${quoteText(this.encoding)})`;
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
    rmSync(this.path, { force: true });
  }
}

/** It is an id or a ctid, and so is short. */
function firstField(line: string): string {
  const tab = line.indexOf('\t');
  return tab < 0 ? line : line.slice(0, tab);
}

function* batches(rows: Iterable<readonly string[]>): Generator<Buffer> {
  let text = '';
  for (const fields of rows) {
    text += `${fields.join('\t')}\n`;
    if (text.length < BATCH) continue;
    yield Buffer.from(text, 'latin1');
    text = '';
  }
  if (text) yield Buffer.from(text, 'latin1');
}

export const NULL = String.raw`\N`;

const ESCAPES: Readonly<Record<string, string>> = {
  b: '\b',
  f: '\f',
  n: '\n',
  r: '\r',
  t: '\t',
  v: '\v',
};

/** The bytes of the value that a field stands for. */
export function valueOf(field: string): string | null {
  if (field === NULL) return null;
  return field.replace(/\\(.)/gs, (_, letter: string) => ESCAPES[letter] ?? letter);
}
