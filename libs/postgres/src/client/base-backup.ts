import { isAbsolute, resolve } from 'node:path';

import { PgmusterError } from '#common/errors';
import { KIB } from '#common/units';

import type { Tablespace } from '../cluster/data-directory.js';
import { LSN_PATTERN, parseLsn, type Lsn } from '../wal/lsn.js';
import { badBackup, type MessageHead, type Wire } from './wire.js';

/** A server can have more, but not under any sane file limit. */
const MAX_ROWS = 10_000;
const MAX_LOCATION = 1024;
const UPLOAD_PART = 64 * KIB;

export interface BaseBackupRequest {
  readonly majorVersion: number;
  readonly label: string;
  readonly fast: boolean;
  /** Have the server measure the cluster first, which takes it a look at every file. */
  readonly estimate?: boolean;
  /** Have the server pass over all that is in pg_tblspc, and send no links. */
  readonly withoutLinks?: boolean;
  /** From PostgreSQL 17 on: of the files that this lists, only the changed blocks are sent. */
  readonly manifest?: Buffer;
  readonly onWarning: (message: string) => void;
}

export interface WalPoint {
  readonly lsn: Lsn;
  readonly timeline: number;
}

/** One tar archive: the data directory's, or a tablespace's. */
export interface Archive {
  /** Null for the data directory. */
  readonly oid: number | null;
  /** Null for the data directory, and for a tablespace that lies in pg_tblspc itself. */
  readonly location: string | null;
  /** The server's estimate in bytes, or 0. */
  readonly size: number;
}

type Row = Array<string | null>;

/**
 * The command BASE_BACKUP, from its start to its end. Up to PostgreSQL 14 each archive is a COPY of
 * its own. From 15 on there is one COPY, whose messages begin with a letter that says what they are.
 */
export class BaseBackup {
  private started!: WalPoint;
  private listed: readonly Archive[] = [];
  private next = 0;
  /** The bytes of the archive that the current message still has. */
  private left = 0;
  private isInArchive = false;
  /** From PostgreSQL 15 on, what has ended the last archive. */
  private boundary: 'archive' | 'end' | undefined;
  private readonly letter = Buffer.alloc(1);

  private constructor(
    private readonly wire: Wire,
    private readonly request: BaseBackupRequest,
  ) {}

  /** Returns when the server has made its checkpoint. The connection serves nothing else afterwards. */
  static async begin(wire: Wire, request: BaseBackupRequest): Promise<BaseBackup> {
    const backup = new BaseBackup(wire, request);
    if (request.manifest) await backup.upload(request.manifest);
    wire.send('Q', Buffer.from(`${commandOf(request)}\0`));
    backup.started = pointOf(await backup.rows());
    backup.listed = archivesOf(await backup.rows());
    return backup;
  }

  get start(): WalPoint {
    return this.started;
  }

  /** In the order in which they come. The data directory's is the last. */
  get archives(): readonly Archive[] {
    return this.listed;
  }

  get tablespaces(): Tablespace[] {
    return this.listed.flatMap(({ oid, location }) =>
      oid === null || location === null ? [] : [{ oid, location }],
    );
  }

  /** Undefined after the last. The one before must have been read to its end. */
  async nextArchive(): Promise<Archive | undefined> {
    if (!this.hasOneCopy) {
      if (this.next === this.listed.length) return undefined;
      await this.expect('H');
    } else {
      if (this.next === 0) {
        await this.expect('H');
        if (await this.nextData()) throw badBackup('data comes before its archive');
      }
      if ((this.boundary === 'end') !== (this.next === this.listed.length)) {
        throw badBackup('the archives are not those that were announced');
      }
      if (this.boundary === 'end') return undefined;
    }
    this.isInArchive = true;
    return this.listed[this.next++];
  }

  /** Fills `into` from the current archive, and returns how far: all of it, unless the archive ends. */
  async read(into: Buffer): Promise<number> {
    let done = 0;
    while (done < into.length && this.isInArchive) {
      if (this.left === 0) {
        this.isInArchive = await this.nextData();
        continue;
      }
      const length = Math.min(this.left, into.length - done);
      await this.wire.fill(into.subarray(done, done + length));
      this.left -= length;
      done += length;
    }
    return done;
  }

  /** Where the backup's WAL ends. The server can still fail the backup up to its last word. */
  async finish(): Promise<WalPoint> {
    const stop = pointOf(await this.rows());
    await this.untilReady();
    if (stop.lsn < this.start.lsn || stop.timeline < this.start.timeline) {
      throw badBackup('it ends before it starts');
    }
    return stop;
  }

  private get hasOneCopy(): boolean {
    return this.request.majorVersion >= 15;
  }

  /** Goes to the next message with bytes of the archive. False when the archive has ended. */
  private async nextData(): Promise<boolean> {
    for (;;) {
      const { type, length } = await this.nextMessage();
      if (type === 'c' && length === 0) {
        this.boundary = 'end';
        return false;
      }
      if (type !== 'd' || (this.hasOneCopy && length === 0)) throw unexpected(type);
      if (!this.hasOneCopy) {
        this.left = length;
        return true;
      }

      await this.wire.fill(this.letter);
      const letter = String.fromCharCode(this.letter[0]!);
      if (letter === 'd') {
        this.left = length - 1;
        return true;
      }
      const body = await this.wire.body(length - 1);
      if (letter === 'p') continue;
      const name = `${this.listed[this.next]?.oid ?? 'base'}.tar\0`;
      if (letter !== 'n' || body.toString('latin1', 0, name.length) !== name) {
        throw badBackup('the archives are not those that were announced');
      }
      this.boundary = 'archive';
      return false;
    }
  }

  private async upload(manifest: Buffer): Promise<void> {
    this.wire.send('Q', Buffer.from('UPLOAD_MANIFEST\0'));
    await this.expect('G');
    for (let at = 0; at < manifest.length; at += UPLOAD_PART) {
      this.wire.send('d', manifest.subarray(at, at + UPLOAD_PART));
    }
    this.wire.send('c');
    await this.untilReady();
  }

  private async untilReady(): Promise<void> {
    while ((await this.expect('C', 'Z')).type !== 'Z');
  }

  private async rows(): Promise<Row[]> {
    await this.expect('T');
    const rows: Row[] = [];
    for (;;) {
      const { type, body } = await this.expect('D', 'C');
      if (type === 'C') return rows;
      if (rows.push(parseRow(body)) > MAX_ROWS) throw badBackup('it has too many tablespaces');
    }
  }

  private async expect(...types: string[]): Promise<{ type: string; body: Buffer }> {
    const { type, length } = await this.nextMessage();
    if (!types.includes(type)) throw unexpected(type);
    return { type, body: await this.wire.body(length) };
  }

  /** Errors, notices and changed settings can come at any time. The caller reads the body. */
  private async nextMessage(): Promise<MessageHead> {
    for (;;) {
      const head = await this.wire.head();
      if (!'ENS'.includes(head.type)) return head;

      const fields = new Map(
        (await this.wire.body(head.length))
          .toString()
          .split('\0')
          .map((field) => [field[0], field.slice(1, 1000).replace(/\p{Cc}/gu, ' ')]),
      );
      const message = fields.get('M') ?? '';
      if (head.type === 'N' && fields.get('V') === 'WARNING') this.request.onWarning(message);
      if (head.type !== 'E') continue;
      throw new PgmusterError('QUERY_FAILED', `the server has ended the backup: ${message}`, {
        facts: { sqlstate: fields.get('C'), reason: message },
        hint: fields.get('H') ?? "See the server's log.",
      });
    }
  }
}

/** The server's own check of page checksums is off, since it fails the whole backup for one bad page. */
function commandOf(request: BaseBackupRequest): string {
  const { majorVersion, label, fast, estimate, withoutLinks, manifest } = request;
  const named = `LABEL '${label.replaceAll("'", "''")}'`;
  if (majorVersion < 15) {
    return `BASE_BACKUP ${named} ${estimate ? 'PROGRESS ' : ''}${fast ? 'FAST ' : ''}NOWAIT ${withoutLinks ? 'TABLESPACE_MAP ' : ''}NOVERIFY_CHECKSUMS`;
  }
  return `BASE_BACKUP (${named}, ${estimate ? 'PROGRESS, ' : ''}CHECKPOINT '${fast ? 'fast' : 'spread'}', WAIT false, ${withoutLinks ? 'TABLESPACE_MAP, ' : ''}VERIFY_CHECKSUMS false${manifest ? ', INCREMENTAL' : ''})`;
}

function unexpected(type: string): PgmusterError {
  return badBackup(`a message of type ${JSON.stringify(type)} is out of place`);
}

function parseRow(body: Buffer): Row {
  const row: Row = [];
  for (let at = 2; at < body.length;) {
    const length = at + 4 <= body.length ? body.readInt32BE(at) : Infinity;
    at += 4;
    if (length > MAX_LOCATION || at + length > body.length || row.length === 3) {
      throw badBackup('a row is malformed');
    }
    row.push(length < 0 ? null : body.toString('utf8', at, (at += length)));
  }
  return row;
}

function pointOf(rows: readonly Row[]): WalPoint {
  const [lsn, timeline] = rows[0] ?? [];
  if (!lsn || !LSN_PATTERN.test(lsn) || !/^[1-9]\d{0,9}$/.test(timeline ?? '')) {
    throw badBackup('a WAL position is malformed');
  }
  return { lsn: parseLsn(lsn), timeline: Number(timeline) };
}

function archivesOf(rows: readonly Row[]): Archive[] {
  const archives = rows.map(([oid = null, path = null, kilobytes], i): Archive => {
    const size = /^\d{1,12}$/.test(kilobytes ?? '') ? Number(kilobytes) * KIB : 0;
    if (i === rows.length - 1 && oid === null) return { oid, location: null, size };
    if (oid === null || path === null || !/^[1-9]\d{0,9}$/.test(oid)) {
      throw badBackup('a tablespace is malformed');
    }
    if (path === `pg_tblspc/${oid}`) return { oid: Number(oid), location: null, size };
    if (!isAbsolute(path) || /[\0\uFFFD]/.test(path)) {
      throw new PgmusterError(
        'UNSUPPORTED_CLUSTER',
        `the location of tablespace ${oid} is not an absolute path in UTF-8`,
        {
          facts: { oid, location: path },
          hint: `Make the link pg_tblspc/${oid} lead to such a path, or back the cluster up on its own host.`,
        },
      );
    }
    return { oid: Number(oid), location: resolve(path), size };
  });
  if (archives.at(-1)?.oid !== null || new Set(archives.map(({ oid }) => oid)).size < rows.length) {
    throw badBackup('its list of tablespaces is malformed');
  }
  return archives;
}
