import { chown, open, readFile, rename, stat, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';

import { PgmusterError, hasCode } from '#common/errors';
import { handOverTo, ifExists, replaceFile, type Owner } from '#common/files';
import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { logTail, startServer } from '#postgres/server/pg-ctl';
import { formatLsn } from '#postgres/wal/lsn';
import { segmentNumberOf } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import { RESTORE_LOG } from '../own-files.js';
import { FETCH_FILTERED, filteredSegment } from '../partial/filtered-wal.js';
import { SCRATCH_SETTINGS, privateWay } from '../partial/private-server.js';
import type { RestoredPart } from '../partial/restore-part.js';

const HELD = '.held';
/** Gets a line each time that the server asks for WAL that it is not given. */
const MISSES = 'pgmuster_misses';
/** So many of those for one segment say that the server has replayed all that it has. */
const STARVED = 25;

const STANDBY_SETTINGS = {
  ...SCRATCH_SETTINGS,
  hot_standby: 'on',
  // A hot standby insists on the original's limits, which the restore has put into its files.
  max_worker_processes: undefined,
  max_wal_senders: undefined,
  max_standby_archive_delay: '-1',
  max_standby_streaming_delay: '-1',
  recovery_min_apply_delay: '0',
  restore_command: `${FETCH_FILTERED} || { echo %f >> ${MISSES}; exit 1; }`,
  // A reload wakes the server, so this only bounds the wait if that is missed.
  wal_retrieve_retry_interval: '200ms',
  // A recycled segment could take the name of one that is being fed.
  wal_recycle: 'off',
};

/** A place between two WAL records. */
export interface Moment {
  /** Where the last record to be replayed begins. */
  readonly last: number;
  /** No byte from here on is replayed. */
  readonly end: number;
}

/** The server has all WAL up to the first moment, and yet allows no queries. */
export class NotReadable extends Error {}

/**
 * A scratch server that can be read at one moment after another. It is a hot standby with no
 * primary: it gets its WAL only up to the moment that is wanted, and waits there for more.
 */
export class Moments implements AsyncDisposable {
  private constructor(
    /** A superuser's. */
    readonly session: Session,
    readonly connection: ConnectionSettings,
    private readonly feed: WalFeed,
    private readonly held: AsyncDisposableStack,
  ) {}

  /** Starts a restored part, whose backup has ended before `first`. The caller stops the server. */
  static async begin(
    op: Operation,
    part: RestoredPart<unknown>,
    database: string,
    first: Moment,
  ): Promise<Moments> {
    const { pgdata } = part.plan.destination;
    const owner = handOverTo(await stat(pgdata));
    await using held = new AsyncDisposableStack();
    const feed = held.use(await WalFeed.begin(op, part, owner, first.end));
    await replaceFile(join(pgdata, 'standby.signal'), '', { mode: 0o600, owner });

    const { server, login } = held.use(await privateWay(op, part, STANDBY_SETTINGS));
    const started = new AbortController();
    const starved = new AbortController();
    const signal = AbortSignal.any([op.signal, starved.signal]);
    const watching = watchForStarving(pgdata, feed.name, started.signal).then(
      () => starved.abort(new NotReadable()),
      () => {},
    );
    try {
      await startServer(
        { ...server, givesWay: true },
        { logFile: join(pgdata, RESTORE_LOG), signal },
      );
    } catch (error) {
      signal.throwIfAborted();
      throw hasCode(error, 'SERVER_CONTROL_FAILED') ? await replayFailure(pgdata) : error;
    } finally {
      started.abort();
      await watching;
    }

    const connection = inDatabase(login, database);
    // The database may be made by WAL that is still to be replayed.
    for (const early of ['postgres', 'template1']) {
      const session = await Session.open(inDatabase(login, early), op).catch(() => undefined);
      await using _session = session;
      if (!session) continue;
      await awaitReplay(session, first, pgdata);
      break;
    }
    const session = held.use(await Session.open(connection, op));
    await awaitReplay(session, first, pgdata);
    return new Moments(session, connection, feed, held.move());
  }

  /** Returns once queries see all that had committed at that moment, and nothing more. */
  async advanceTo(moment: Moment): Promise<void> {
    if (!(await this.feed.feedUntil(moment.end))) return;
    await this.session.query('SELECT pg_reload_conf()');
    await awaitReplay(this.session, moment, this.feed.pgdata);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.held.disposeAsync();
  }
}

async function awaitReplay(session: Session, { last }: Moment, pgdata: string): Promise<void> {
  const query = `SELECT pg_last_wal_replay_lsn() > '${formatLsn(BigInt(last))}' AS "isThere"`;
  try {
    for (let tries = 0; !(await session.one<{ isThere: boolean }>(query)).isThere; tries++) {
      await sleep(Math.min(tries / 4, 50));
    }
  } catch (error) {
    throw hasCode(error, 'SESSION_LOST') ? await replayFailure(pgdata) : error;
  }
}

async function watchForStarving(pgdata: string, name: string, signal: AbortSignal): Promise<void> {
  for (;;) {
    await sleep(500, undefined, { signal });
    const misses = (await ifExists(readFile(join(pgdata, MISSES), 'utf8'))) ?? '';
    if (misses.split(name).length > STARVED) return;
  }
}

async function replayFailure(pgdata: string): Promise<PgmusterError> {
  return new PgmusterError('RECOVERY_FAILED', 'the scratch server stopped before the accident', {
    facts: { log: await logTail(join(pgdata, RESTORE_LOG)) },
    hint: 'Nothing was written. The end of its log says why. "pgmuster validate" checks the backup and its WAL.',
  });
}

/** Hands the filtered WAL to the server: whole segments through its restore_command, and the one that holds a moment bit by bit, in pg_wal. */
class WalFeed implements AsyncDisposable {
  private position: number;
  private open: { file: FileHandle; bytes: Buffer } | undefined;

  private constructor(
    readonly pgdata: string,
    private readonly owner: Owner | undefined,
    private readonly segmentSize: number,
    private readonly names: ReadonlyMap<number, string>,
    until: number,
  ) {
    this.position = until - (until % segmentSize);
  }

  static async begin(
    { repository }: Operation,
    { plan }: RestoredPart<unknown>,
    owner: Owner | undefined,
    until: number,
  ): Promise<WalFeed> {
    const { walSegmentSize } = repository.cluster;
    const { pgdata } = plan.destination;
    const first = segmentNumberOf(plan.chain[0]!.wal.start, walSegmentSize);
    const names = new Map(plan.replay.segments.map(({ name }, i) => [first + i, name]));
    const feed = new WalFeed(pgdata, owner, walSegmentSize, names, until);
    for (const [number, name] of names) {
      const path = filteredSegment(pgdata, name);
      if (number * walSegmentSize >= feed.position) await rename(path, path + HELD);
    }
    await feed.feedUntil(until);
    return feed;
  }

  /** Of the segment that is being fed. */
  get name(): string {
    return this.names.get(Math.floor(this.position / this.segmentSize))!;
  }

  /** False when the server has that much already. */
  async feedUntil(until: number): Promise<boolean> {
    if (until <= this.position) return false;
    while (this.position < until) {
      const offset = this.position % this.segmentSize;
      const length = Math.min(until - this.position, this.segmentSize - offset);
      const path = filteredSegment(this.pgdata, this.name);
      if (length === this.segmentSize) await rename(path + HELD, path);
      else {
        this.open ??= await this.openSegment(path + HELD);
        await this.open.file.write(this.open.bytes, offset, length, offset);
        if (offset + length === this.segmentSize) await this[Symbol.asyncDispose]();
      }
      this.position += length;
    }
    return true;
  }

  private async openSegment(stored: string): Promise<{ file: FileHandle; bytes: Buffer }> {
    const bytes = await promisify(gunzip)(await readFile(stored), {
      chunkSize: this.segmentSize + 64,
    });
    const unfinished = join(this.pgdata, 'pg_wal', 'pgmuster_segment');
    const file = await open(unfinished, 'wx', 0o600);
    await file.truncate(this.segmentSize);
    if (this.owner) await chown(unfinished, this.owner.uid, this.owner.gid);
    await rename(unfinished, join(this.pgdata, 'pg_wal', this.name));
    return { file, bytes };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.open?.file.close();
    this.open = undefined;
  }
}
