import { readRows, type Rows } from './rows.js';
import type { Stage } from './stage.js';

/** An instant between two transactions, with every way to name it and what was committed then. */
export interface Moment {
  readonly name: string;
  /** Timelines, transactions and LSNs count anew in each. */
  readonly generation: number;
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

  /** By generation: the moment that its cluster went on from, and whether from the very end of it. */
  private readonly heads = new Map<number, { moment: Moment; isWhole: boolean }>();
  /** By generation. */
  private readonly keptFrom = new Map<number, number>();
  /** Which generation has run since when, oldest first. */
  private readonly turns = [{ generation: 1, since: 0 }];
  private readonly backupsKnownSince = new Map<string, number>();

  constructor(private readonly stage: Stage) {}

  /** The moment whose rows the cluster went on from. */
  get head(): Moment {
    return this.headOf(this.generation);
  }

  /** The generation whose cluster runs. */
  get generation(): number {
    return this.turns.at(-1)!.generation;
  }

  headOf(generation: number): Moment {
    return this.heads.get(generation)!.moment;
  }

  /** An upgrade has been made or taken back. */
  turnTo(generation: number, isProtected: boolean): void {
    this.turns.push({ generation, since: Date.now() });
    this.isProtected = isProtected;
  }

  generationAt(time: number): number {
    return this.turns.findLast(({ since }) => since <= time)!.generation;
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
    const { generation } = this;
    const head = this.heads.get(generation);
    const moment: Moment = {
      name,
      generation,
      timeline,
      time,
      closedAt,
      xid,
      lsn,
      rows,
      recordedAt,
      previous: head?.moment,
      followsWhole: head?.isWhole ?? true,
      hasTrueTime: clockError === 0,
      isProtected: this.isProtected,
    };
    venue.trace(`  ${name}: timeline ${timeline}, ${lsn}, xid ${xid}, ${time}`);
    this.moments.push(moment);
    this.goOnFrom(moment, true);
    return moment;
  }

  goOnFrom(moment: Moment, isWhole: boolean): void {
    this.heads.set(moment.generation, { moment, isWhole });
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

  /** A delete has been asked to keep only what follows this time, in one generation or in all. */
  giveUpBefore(time: number, only?: number): void {
    for (const generation of only === undefined ? this.heads.keys() : [only]) {
      this.keptFrom.set(generation, Math.max(this.keptFrom.get(generation) ?? 0, time));
    }
  }

  /**
   * Retention has been asked to keep so many FULLs, of all generations together. `fulls` has when
   * each of those that there are had ended, newest first. A generation is owed from its oldest kept
   * FULL on. One that has none is given up, unless it runs.
   */
  keepOnly(count: number, fulls: readonly number[]): void {
    if (fulls.length < count) return;
    for (const generation of this.heads.keys()) {
      const isOwn = (end: number): boolean => this.generationAt(end) === generation;
      const otherwise = generation === this.generation ? (fulls.find(isOwn) ?? 0) : Date.now();
      this.giveUpBefore(fulls.slice(0, count).findLast(isOwn) ?? otherwise, generation);
    }
  }

  owes(moment: Pick<Moment, 'generation' | 'recordedAt' | 'isProtected'>): boolean {
    const keptFrom = this.keptFrom.get(moment.generation) ?? 0;
    return !this.damaged && moment.isProtected && moment.recordedAt > keptFrom;
  }

  /** Whether the cluster's history leads through a moment, and on beyond its names. */
  liesBehindHead(moment: Moment): boolean {
    return this.successorOf(moment)?.followsWhole ?? false;
  }

  /** The moment that its generation's history has after this one. */
  successorOf(moment: Moment): Moment | undefined {
    let later: Moment | undefined = this.headOf(moment.generation);
    while (later && later.previous !== moment) later = later.previous;
    return later;
  }
}
