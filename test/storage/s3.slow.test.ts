import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { S3Server, s3Error } from '../../sandbox/s3.js';
import { filesUnder } from '../support/faults.js';
import { pushAsTold, sometimes } from '../support/s3.js';
import {
  Site,
  createTable,
  expectError,
  insertRows,
  recover,
  rowsOf,
  testSandbox,
} from '../support/site.js';

it("restores an encrypted, combined chain to a point in time from only the bucket's address and the passphrase", async () => {
  const sandbox = await testSandbox();
  const server = await S3Server.start(sandbox);
  const [repository, passphrase, file] = [
    server.address('shop'),
    'correct horse',
    sandbox.path('passphrase'),
  ];
  writeFileSync(file, `${passphrase}\n`);
  const env = { ...server.env, PGMUSTER_PASSPHRASE_FILE: file };
  const site = await Site.create({ sandbox, repository, env, init: ['--encrypt'] });

  await pushAsTold(site, '--encrypt');
  await server.direct(
    'PUT',
    'shop/pg_rman.ini',
    Buffer.from(`ARCLOG_PATH = ${site.cluster.arclogPath}\nPASSPHRASE_FILE = ${file}\n`),
  );
  await site.sql(createTable('t', 2000), `UPDATE t SET note = 'a tell-tale text'`);
  await site.backUp('full', '--compress=none');
  await site.sql(insertRows('t', 2001, 2100));
  await site.backUp('incremental');
  await site.json('combine', '--compress=none');
  await site.sql('DELETE FROM t WHERE id < 500');
  await site.json('validate');
  await site.backUp('incremental', '--keep-data-generations=1');
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK', 'OK']);

  await site.sql(insertRows('t', 3001, 3010));
  const [time, expected] = [await site.cluster.now(), await rowsOf(site.cluster, 't')];
  await site.sql('DROP TABLE t');
  await site.archiveWal();
  await site.destroy();
  rmSync(file);

  for (const key of await server.keys()) {
    const { body } = await server.direct('GET', key);
    expect(body!.toString('latin1'), key).not.toMatch(
      /tell-tale|PG_VERSION|pg_control|correct horse/,
    );
  }

  const host = await site.beside();
  const restore = (PGMUSTER_PASSPHRASE: string) =>
    Child.pgmuster(
      [
        'restore',
        '-B',
        repository,
        '-D',
        host.pgdata,
        `--recovery-target-time=${time}`,
        '--recovery-target-action=promote',
      ],
      { ...server.env, PGMUSTER_PASSPHRASE },
    );
  expectError(await restore('wrong horse').ended, 'WRONG_PASSPHRASE', 12);
  expect(filesUnder(host.pgdata)).toEqual([]);

  await restore(passphrase).succeeded();
  expect(readFileSync(join(host.pgdata, 'pg_rman_recovery.conf'), 'utf8')).not.toMatch(
    /horse|secret/,
  );
  writeFileSync(join(host.pgdata, 'postgresql.auto.conf'), 'archive_mode = off\n', { flag: 'a' });
  expect(await rowsOf(await recover(host), 't')).toBe(expected);
});

it('survives a killed upload and a flaky store, and sees what a lifecycle rule has removed', async () => {
  const sandbox = await testSandbox();
  const server = await S3Server.start(sandbox);
  const site = await Site.create({ sandbox, repository: server.address('shop'), env: server.env });
  await site.sql(createTable('t', 2000));
  // A file that makes the pack longer than one part.
  writeFileSync(join(site.cluster.pgdata, 'noise'), randomBytes(9_000_000));

  const killed = site.start(['backup', '-b', 'full']);
  server.fault = sometimes(
    ({ query }) => query.has('partNumber'),
    async () => (await killed.kill(), { status: 200, cutAfter: 0 }),
  );
  expect([(await killed.ended).code, server.uploads.size]).toEqual([null, 1]);

  let count = 0;
  server.fault = async (call, pass) => {
    if (++count % 11 === 0) return s3Error(503, 'SlowDown');
    return count % 17 === 0 ? { ...(await pass(call)), cutAfter: 0 } : pass(call);
  };
  const full = await site.backUp('full');
  expect([await site.statuses(), server.uploads.size]).toEqual([['ERROR', 'OK'], 0]);
  server.fault = undefined;

  await site.sql(insertRows('t', 2001, 2010));
  const expected = await rowsOf(site.cluster, 't');
  await site.backUp('archive');
  site.emptyArchive();
  // A full store takes no lease.
  server.fault = (call, pass) =>
    call.method === 'PUT' ? s3Error(507, 'XMinioStorageFull') : pass(call);
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(expected);
  server.fault = undefined;

  const keys = await server.keys();
  await server.direct(
    'DELETE',
    keys.find((key) => key.includes(full.id) && key.endsWith('.pack'))!,
  );
  await server.direct(
    'DELETE',
    keys.findLast((key) => /\/wal\/.*[0-9A-F]{24}$/.test(key))!,
  );
  const report = await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22);
  expect(report).toMatch(/\.pack" is missing[^]*the WAL segment \w+ is missing/);
});

it('refuses at init a store that ignores conditional writes, and an address with credentials', async () => {
  const site = await Site.create();
  const server = await S3Server.start(site.sandbox);
  server.fault = ({ headers: { 'if-none-match': _, ...headers }, ...call }, pass) =>
    pass({ ...call, headers });

  await site.refuses(['init', '-B', server.address('shop')], 'UNSUPPORTED_STORAGE', 10, server.env);
  expect(await server.keys()).toEqual([]);

  const address = server.address('shop').replace('http://', 'http://me:hunter2@');
  expect(
    await site.refuses(['init', '-B', address], 'INVALID_ARGUMENT', 12, server.env),
  ).not.toContain('hunter2');
  const AWS_ENDPOINT_URL = new URL(address).searchParams.get('endpoint');
  expect(
    await site.refuses(['show', '-B', 's3://backups/shop'], 'INVALID_SETTINGS', 12, {
      ...server.env,
      AWS_ENDPOINT_URL,
    }),
  ).not.toContain('hunter2');
});
