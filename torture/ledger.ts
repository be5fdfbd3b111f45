import { readRows, type Rows } from './rows.js';
import type { Stage } from './stage.js';

/** An instant between two transactions, with every way to name it and what was committed then. */
export interface Moment {
  readonly name: string;
  readonly timeline: number;
  readonly time: string;
  /** Just after the closing commit, so that whatever the workload does next ends the recovery. */
  readonly closedAt: string;
  readonly xid: string;
  readonly lsn: string;
  /** With "beat", which the commit on either side changes, so that one commit too many shows. */
  readonly rows: Rows;
  /** The moment that the cluster had reached before this one, on this timeline or an earlier one. */
  readonly previous: Moment | undefined;
  /** Whether the cluster went on from the very end of the previous one, and not from a target in it. */
  readonly followsWhole: boolean;
  /** By the campaign's own clock, which never jumps. */
  readonly recordedAt: number;
  readonly hasTrueTime: boolean;
  /** A backup lies behind it, and all WAL since was meant to be kept. */
  readonly isProtected: boolean;
}

/** The rows after the commit that closes a moment, which a recovery to the end of WAL replays. */
export function closingRows({ rows }: Moment): Rows {
  return { ...rows, beat: String(Number(rows.beat) + 1) };
}

/** What the cluster has been through, and which moments pgmuster owes. It never asks pgmuster. */
export class Ledger {
  readonly moments: Moment[] = [];
  /** While the repository is damaged nothing is owed, but the right rows or a refusal. */
  damaged = false;
  /** False before the first backup, and from a stretch of WAL that nothing can replay until the next. */
  isProtected = false;
  /** The WAL has such a stretch, or one that was lost with a host. */
  hasGap = false;
  /** Two servers went on from one point, and nothing has told the repository which is the cluster. */
  isContested = false;

  private last: Moment | undefined;
  private isLastWhole = true;
  private keptFrom = 0;
  private readonly backupsKnownSince = new Map<string, number>();

  constructor(private readonly stage: Stage) {}

  /** The moment whose rows the cluster went on from. */
  get head(): Moment {
    return this.last!;
  }

  /** Nothing else may commit a change meanwhile. */
  async record(): Promise<Moment> {
    const { cluster, clockError, venue } = this.stage;
    const name = `moment-${this.moments.length}`;
    const recordedAt = Date.now();
    const tables = await readRows(cluster);

    // A commit on either side: one to name as the target, and one that ends a recovery to a time.
    const beat = 'UPDATE ledger.beat SET n = n + 1';
    await using client = await cluster.connect();
    const value = async (sql: string): Promise<string> =>
      (await client.query<{ value: string }>(sql)).rows[0]!.value;

    const xid = await value(`${beat} RETURNING txid_current()::text AS value`);
    const rows = { ...tables, beat: await value('SELECT n::text AS value FROM ledger.beat') };
    const time = await value('SELECT clock_timestamp()::text AS value');
    const lsn = await value(`SELECT pg_create_restore_point('${name}')::text AS value`);
    const file = await value(`${beat} RETURNING pg_walfile_name(pg_current_wal_lsn()) AS value`);

    const closedAt = await value('SELECT clock_timestamp()::text AS value');

    const timeline = parseInt(file.slice(0, 8), 16);
    const moment: Moment = {
      name,
      timeline,
      time,
      closedAt,
      xid,
      lsn,
      rows,
      recordedAt,
      previous: this.last,
      followsWhole: this.isLastWhole,
      hasTrueTime: clockError === 0,
      isProtected: this.isProtected,
    };
    venue.trace(`  ${name}: timeline ${timeline}, ${lsn}, xid ${xid}, ${time}`);
    this.moments.push(moment);
    this.goOnFrom(moment, true);
    return moment;
  }

  goOnFrom(moment: Moment, isWhole: boolean): void {
    this.last = moment;
    this.isLastWhole = isWhole;
  }

  /** A FULL or an INCR of the primary is done. */
  noteBackup(): void {
    this.isProtected = true;
    this.isContested = false;
  }

  /** A time by which a backup that has just been listed had certainly ended. */
  knownSince(backupId: string): number {
    if (!this.backupsKnownSince.has(backupId)) this.backupsKnownSince.set(backupId, Date.now());
    return this.backupsKnownSince.get(backupId)!;
  }

  /** A delete has been asked to keep only what follows this time. */
  giveUpBefore(time: number): void {
    this.keptFrom = Math.max(this.keptFrom, time);
  }

  owes({ recordedAt, isProtected }: Pick<Moment, 'recordedAt' | 'isProtected'>): boolean {
    return !this.damaged && isProtected && recordedAt > this.keptFrom;
  }

  /** Whether the cluster's history leads through a moment, and on beyond its names. */
  liesBehindHead(moment: Moment): boolean {
    return this.successorOf(moment)?.followsWhole ?? false;
  }

  /** The moment that the cluster's history has after this one. */
  successorOf(moment: Moment): Moment | undefined {
    let later = this.last;
    while (later && later.previous !== moment) later = later.previous;
    return later;
  }
}
