import { rmSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { siteOfMajor } from '../support/majors.js';
import { createTable, insertRows, rowsOf } from '../support/site.js';

/** pg_controldata's labels, and the columns of the pg_control_*() functions that hold the same. */
const CONTROL_COLUMNS = {
  'pg_control version number': 'pg_control_version',
  'Catalog version number': 'catalog_version_no',
  'Database system identifier': 'system_identifier',
  'pg_control last modified': `to_char(pg_control_last_modified, 'Dy Mon ') || to_char(extract(day FROM pg_control_last_modified), 'FM90') || to_char(pg_control_last_modified, ' HH24:MI:SS YYYY')`,
  'Latest checkpoint location': 'checkpoint_lsn',
  "Latest checkpoint's REDO location": 'redo_lsn',
  "Latest checkpoint's REDO WAL file": 'redo_wal_file',
  "Latest checkpoint's TimeLineID": 'timeline_id',
  "Latest checkpoint's PrevTimeLineID": 'prev_timeline_id',
  "Latest checkpoint's NextXID": 'next_xid',
  "Latest checkpoint's NextOID": 'next_oid',
  "Latest checkpoint's NextMultiXactId": 'next_multixact_id',
  "Latest checkpoint's NextMultiOffset": 'next_multi_offset',
  "Latest checkpoint's oldestXID": 'oldest_xid',
  "Latest checkpoint's oldestXID's DB": 'oldest_xid_dbid',
  "Latest checkpoint's oldestActiveXID": 'oldest_active_xid',
  "Latest checkpoint's oldestMultiXid": 'oldest_multi_xid',
  "Latest checkpoint's oldestMulti's DB": 'oldest_multi_dbid',
  'Minimum recovery ending location': 'min_recovery_end_lsn',
  'max_prepared_xacts setting': `current_setting('max_prepared_transactions')`,
  'Maximum data alignment': 'max_data_alignment',
  'Database block size': 'database_block_size',
  'Blocks per segment of large relation': 'blocks_per_segment',
  'WAL block size': 'wal_block_size',
  'max_connections setting': `current_setting('max_connections')`,
  'wal_level setting': `current_setting('wal_level')`,
  'Bytes per WAL segment': 'bytes_per_wal_segment',
  'Maximum length of identifiers': 'max_identifier_length',
  'Maximum size of a TOAST chunk': 'max_toast_chunk_size',
  'Size of a large-object chunk': 'large_object_chunk_size',
  'Float8 argument passing': `CASE WHEN float8_pass_by_value THEN 'by value' ELSE 'by reference' END`,
  'Data page checksum version': 'data_page_checksum_version',
};

describe.each([12, 13, 14, 15, 16, 17, 18, 19])('PostgreSQL %i', (major) => {
  it('is backed up by a role without superuser, restored to points in time, and read by controldata', async () => {
    const site = await siteOfMajor(major);
    const { cluster } = site;
    const location = await site.sandbox.directory('ts');
    const functions =
      major >= 15
        ? 'pg_backup_start, pg_backup_stop'
        : 'pg_start_backup, pg_stop_backup(boolean, boolean)';
    await site.sql(
      `CREATE TABLESPACE ts LOCATION '${location}'`,
      createTable('t', 5000, 'TABLESPACE ts'),
      createTable('doomed', 100),
      'CREATE ROLE backup LOGIN',
      `GRANT EXECUTE ON FUNCTION ${functions}, pg_switch_wal TO backup`,
    );
    const asRole = ['-U', 'backup', '-d', 'postgres'];

    expect(await site.backUp('full', ...asRole)).toMatchObject({ damage: null });
    await site.sql('DELETE FROM t WHERE id > 1000', 'VACUUM t');
    const { stderr } = await site.run('backup', '-b', 'incremental', ...asRole);
    expect(stderr.includes('the pages that the WAL summaries name'), stderr).toBe(major >= 17);
    expect(await site.json('validate')).toMatchObject([{ mode: 'incremental', status: 'OK' }]);

    await site.sql(insertRows('t', 9001, 9100));
    const [time, atTime] = [await cluster.now(), await rowsOf(cluster, 't')];
    const xid = await cluster.value([
      'BEGIN',
      'SAVEPOINT s',
      'DROP TABLE doomed',
      'DELETE FROM t WHERE id > 500',
      `PREPARE TRANSACTION 'p'`,
      'SELECT transaction FROM pg_prepared_xacts',
    ]);
    await site.sql(`COMMIT PREPARED 'p'`, 'DROP TABLE t');
    await site.backUp('archive', ...asRole);

    const copy = await site.restoreCopy(
      '--recovery-target-xid',
      xid,
      `--tablespace-mapping=${location}=${site.sandbox.path('moved')}`,
    );
    expect(await copy.value('SELECT count(*) FROM t')).toBe('500');
    const restored = await site.restoreInPlace('--recovery-target-time', time);
    expect(await rowsOf(cluster, 't')).toBe(atTime);
    // No limit has changed, whatever this major's defaults are.
    expect(restored.stderr).not.toContain('raising');

    await site.sql('CHECKPOINT');
    const columns = Object.entries(CONTROL_COLUMNS).map(
      ([label, column]) => `(${column})::text AS "${label}"`,
    );
    const [expected] = await site.sql(
      `SET timezone = 'UTC'`,
      `SELECT ${columns.join(', ')} FROM pg_control_system(), pg_control_checkpoint(), pg_control_recovery(), pg_control_init()`,
    );
    const fields = await site.json('controldata');
    fields['pg_control last modified'] = fields['pg_control last modified'].replace('  ', ' ');
    expect(fields).toMatchObject({ ...expected, "Latest checkpoint's TimeLineID": '2' });

    const path = await cluster.value(`SELECT pg_relation_filepath('doomed')`);
    flipByte(join(cluster.pgdata, path), 8000);
    expect(await site.backUp('full', ...asRole)).toMatchObject({
      timeline: 2,
      damage: { pages: [{ file: path, block: 0 }] },
    });
  });

  it('drills through a record that a crash cut, and checks where the recovery landed', async () => {
    const site = await siteOfMajor(major);
    const { cluster } = site;
    await site.sql(createTable('t', 1));
    await site.backUp('full');

    const last = await cluster.value([
      `SELECT pg_logical_emit_message(true, 'x', repeat('y', 2500000))`,
      'SELECT pg_walfile_name(pg_current_wal_insert_lsn())',
    ]);
    await cluster.waitUntil(
      `NOT EXISTS (SELECT FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready')`,
    );
    await cluster.stop('immediate');
    rmSync(join(cluster.pgdata, 'pg_wal', last));
    await cluster.start();
    await site.sql(insertRows('t', 2, 3));
    const time = await cluster.now();
    await site.sql(insertRows('t', 4, 5));
    await site.backUp('archive');

    const result = await site.json(
      'drill',
      `--pg-bin=${cluster.pgBin}`,
      `--scratch=${await site.sandbox.directory('scratch')}`,
      `--recovery-target-time=${time}`,
      '--check-sql=SELECT count(*) = 3 FROM t',
    );
    expect(result.indexes).toBeGreaterThan(100);
  });
});
