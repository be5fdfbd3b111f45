import { readFile, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';

import { MIB } from '#common/units';
import { readyFiles } from '#postgres/wal/archive-status';

import { waitFor } from '../sandbox/wait.js';
import type { Tool } from './contenders.js';
import type { Figures } from './report.js';
import type { Rig } from './rig.js';

const SEGMENT_BYTES = 16 * MIB;

/** Returns a segment of real WAL, from inserts into a table with an index. */
export async function sampleWal({ cluster }: Rig): Promise<Buffer> {
  const name = await cluster.value([
    'CREATE TABLE marks (id bigserial PRIMARY KEY, at timestamptz, note text)',
    'SELECT pg_switch_wal()',
    'SELECT pg_walfile_name(pg_current_wal_insert_lsn())',
  ]);
  await cluster.sql(
    `INSERT INTO marks (at, note) SELECT clock_timestamp(), 'order ' || md5(n::text) FROM generate_series(1, 120000) n`,
  );
  return readFile(join(cluster.pgdata, 'pg_wal', name));
}

/** Lets a backlog grow, and times its way into the repository and back through a recovery. */
export async function walTrip(
  rig: Rig,
  tool: Tool,
  sample: Buffer,
  segments: number,
): Promise<Figures> {
  const contender = await tool.setUp(await rig.sandbox.directory('work', 'repository'));
  await contender.full();

  // Restored first, so that neither tool can put the backlog in place beforehand.
  const pgdata = await rig.sandbox.directory('work', 'restored');
  await contender.restore(pgdata);

  await rig.archiveWith('');
  const expected = await fill(rig, sample, segments);
  const drain = await rig.time(async () => {
    await rig.setArchiveCommand(contender.pushCommand);
    await waitFor('the backlog', async () => (await readyFiles(rig.cluster.pgdata)).length === 0);
  });

  // Both tools' own WAL of the backup comes through the command as well.
  const walFolder = join(pgdata, 'pg_wal');
  for (const name of await readdir(walFolder)) {
    if (name.length === 24) await rm(join(walFolder, name));
  }
  const fetch = await rig.time(() =>
    rig.recover(pgdata, { restore_command: contender.getCommand(pgdata) }),
  );
  const found = await fetch.result.value('SELECT max(id) FROM marks');
  await fetch.result.stop('immediate');
  if (found !== expected) {
    throw new Error(`${tool.name} recovered to ${found}, and not ${expected}`);
  }

  await rig.archiveWith('true');
  await rm(rig.sandbox.path('work'), { recursive: true, maxRetries: 5 });
  return {
    [`push ${segments} segments, s`]: drain.seconds,
    [`recover ${segments} segments, s`]: fetch.seconds,
  };
}

/**
 * The sample goes into the WAL as logical messages. They compress like real records and cost
 * nothing to replay, so a recovery is as quick as its fetching. Returns the id of a last row.
 */
export async function fill({ cluster }: Rig, sample: Buffer, segments: number): Promise<string> {
  await using client = await cluster.connect();
  await client.query(
    `SELECT pg_logical_emit_message(false, 'bench', $1::bytea) FROM generate_series(1, $2)`,
    [sample.subarray(0, 0.995 * SEGMENT_BYTES), segments],
  );

  const id = await cluster.value('INSERT INTO marks DEFAULT VALUES RETURNING id');
  await cluster.sql(['SELECT pg_switch_wal()', 'CHECKPOINT']);
  return id;
}
