import type { Cluster } from '../sandbox/cluster.js';
import { readRows, type Rows } from './rows.js';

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
  readonly recordedAt: number;
}

/** The rows after the commit that closes a moment, which a recovery to the end of WAL replays. */
export function closingRows({ rows }: Moment): Rows {
  return { ...rows, beat: String(Number(rows.beat) + 1) };
}

/** What the cluster has been through, and which moments pgmuster owes. It never asks pgmuster. */
export class Ledger {
  readonly moments: Moment[] = [];
  /** The moment whose rows the cluster went on from. */
  head: Moment | undefined;
  /** While the repository is damaged nothing is owed, but the right rows or a refusal. */
  damaged = false;

  private firstBackupAt = Infinity;
  private keptFrom = 0;

  /** Nothing else may commit a change meanwhile. */
  async record(cluster: Cluster): Promise<Moment> {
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
    this.head = { name, timeline, time, closedAt, xid, lsn, rows, previous: this.head, recordedAt };
    this.moments.push(this.head);
    return this.head;
  }

  noteBackup(): void {
    this.firstBackupAt = Math.min(this.firstBackupAt, Date.now());
  }

  /** A delete has been asked to keep only what follows this time. */
  giveUpBefore(time: number): void {
    this.keptFrom = Math.max(this.keptFrom, time);
  }

  owes({ recordedAt }: Moment): boolean {
    return !this.damaged && recordedAt > Math.max(this.firstBackupAt, this.keptFrom);
  }

  /** Whether the cluster's present timeline leads through a moment, and on beyond its names. */
  liesBehindHead(moment: Moment): boolean {
    for (let later = this.head; later; later = later.previous) {
      if (later.previous === moment) return later.timeline === moment.timeline;
    }
    return false;
  }
}
