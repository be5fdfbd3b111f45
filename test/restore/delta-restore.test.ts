import {
  appendFileSync,
  linkSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte, snapshot, tripwire } from '../support/faults.js';
import { Site, amcheck, createTable, insertRows, recover, rowsOf } from '../support/site.js';

it('gives the same files as a whole restore, writes only what differs, and finishes after a kill', async () => {
  const site = await Site.create();
  const { cluster } = site;
  const location = await site.sandbox.directory('ts');
  const tables = ['grown', 'shrunk', 'dropped', 'rotten', 'linked', 'still'];
  await site.sql(
    `CREATE TABLESPACE ts LOCATION '${location}'`,
    createTable('t', 20_000, 'TABLESPACE ts'),
    ...tables.map((name) => createTable(name, 3000)),
    'VACUUM FREEZE',
  );
  await site.backUp('full');
  await site.sql(`UPDATE t SET note = 'new' WHERE id % 5000 = 0`);
  const backup = await site.backUp('incremental');
  const expected = await rowsOf(cluster, 't');

  const paths = Object.fromEntries(
    await Promise.all(
      tables.map(async (name) => [
        name,
        join(cluster.pgdata, await cluster.value(`SELECT pg_relation_filepath('${name}')`)),
      ]),
    ),
  );
  await site.sql(
    insertRows('grown', 3001, 9000),
    'DELETE FROM shrunk',
    'VACUUM shrunk',
    'DROP TABLE dropped',
    createTable('fresh', 100),
    'DELETE FROM t WHERE id < 50',
  );
  await cluster.stop();

  // Damage that keeps a file's size, a file with a second name, and things of the wrong kind.
  flipByte(paths.rotten);
  flipByte(paths.linked);
  linkSync(paths.linked, site.sandbox.path('second-name'));
  const secondName = readFileSync(paths.linked);
  truncateSync(join(cluster.pgdata, 'pg_ident.conf'), 100);
  appendFileSync(join(cluster.pgdata, 'PG_VERSION'), '\0\0');
  rmSync(join(cluster.pgdata, 'pg_hba.conf'));
  mkdirSync(join(cluster.pgdata, 'pg_hba.conf'));
  writeFileSync(site.sandbox.path('outside'), 'not to be touched');
  rmSync(`${paths.still}_vm`);
  symlinkSync(site.sandbox.path('outside'), `${paths.still}_vm`);
  const stillWrittenAt = statSync(paths.still).mtimeMs;

  const restore = [
    'restore',
    '--from-backup',
    backup.id,
    '--recovery-target=immediate',
    '--recovery-target-action=promote',
  ];
  await site.start([...restore, '--delta'], tripwire('SIGKILL', 'writeSlices', 2)).ended;
  await expect(cluster.start()).rejects.toThrow(/did not start/);

  const { stderr } = await site.run(...restore, '--delta', '--jobs=2');
  expect(Number(/wrote (\d+)kB of 1\dMB/.exec(stderr)?.[1])).toBeLessThan(2000);
  expect(statSync(paths.still).mtimeMs).toBe(stillWrittenAt);
  expect(readFileSync(site.sandbox.path('second-name')).equals(secondName)).toBe(true);
  expect(readFileSync(site.sandbox.path('outside'), 'utf8')).toBe('not to be touched');

  const afterDelta = [snapshot(cluster.pgdata), snapshot(location)];
  await site.start([...restore, '--discard-old']).succeeded();
  expect([snapshot(cluster.pgdata), snapshot(location)]).toEqual(afterDelta);

  await site.start([...restore, '--delta']).succeeded();
  expect(await rowsOf(await recover(cluster), 't')).toBe(expected);
  await amcheck(cluster);
});
