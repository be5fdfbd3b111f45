import { expect } from 'vitest';

import type { Child } from '../../sandbox/child.js';
import { S3Server } from '../../sandbox/s3.js';
import { waitFor } from '../../sandbox/wait.js';
import { LONG, REQUESTS, rewinder, sweep } from '../support/every-call.js';
import { through } from '../support/mirror.js';
import { it } from '../support/share.js';
import { Site, recover } from '../support/site.js';
import { startStream, streamed } from '../support/stream.js';

/** Commits a row, and says whether the stream has acknowledged it before it ended. */
async function isAcknowledged({ cluster }: Site, stream: Child, id: number) {
  const lsn = await cluster.value([
    `INSERT INTO t VALUES (${id})`,
    'SELECT pg_current_wal_flush_lsn()',
  ]);
  const question = `SELECT EXISTS (SELECT FROM pg_replication_slots WHERE restart_lsn >= '${lsn}')`;
  const hasIt = async () => (await cluster.value(question)) === 'true';
  await waitFor('the stream', async () => !stream.running || hasIt());
  return hasIt();
}

it.each([
  ['a directory', 'is lost'],
  ['a directory', 'streams again'],
  ['a bucket', 'is lost'],
  ['a bucket', 'streams again'],
])('stream into %s, whose host then %s', LONG, async (store, sequel) => {
  const local = await Site.create();
  const { cluster, sandbox } = local;
  const server = store === 'a bucket' ? await S3Server.start(sandbox) : undefined;
  await local.sql('CREATE TABLE t (id int)');
  await local.backUp('full');
  // From here on only the stream stores WAL.
  await local.sql(`ALTER SYSTEM SET archive_command = 'false'`, 'SELECT pg_reload_conf()');
  await (await startStream(local)).kill('SIGTERM');
  await cluster.stop('immediate');
  const rewind = rewinder(cluster.pgdata, local.repository);

  await sweep({ under: server ? REQUESTS : local.repository }, async (doomed, nth) => {
    rewind();
    const site = server ? through(local, server.address(`round-${nth}`), server.env) : local;
    if (server) await through(site, local.repository).json('mirror', site.repository);
    await cluster.start();

    // It adds to a segment that was begun, finishes that, begins the next, and is stopped.
    const stream = doomed(site, 'stream', '--synchronous');
    const acknowledged: number[] = [];
    for (const id of [1, 2, 3, 4]) {
      if (id === 3) await site.sql('SELECT pg_switch_wal()');
      if (await isAcknowledged(site, stream, id)) acknowledged.push(id);
    }
    await stream.kill('SIGTERM');

    if (sequel === 'streams again') {
      const next = await startStream(site, '--synchronous');
      await site.sql('INSERT INTO t VALUES (5)');
      await streamed(site);
      await next.kill();
      acknowledged.splice(0, 4, 1, 2, 3, 4, 5);
    }
    await site.destroy();

    await site.json('restore');
    await cluster.configure({ archive_mode: 'off' });
    const rows = await (await recover(cluster)).sql('SELECT id FROM t ORDER BY id');
    await cluster.stop('immediate');
    expect(rows.map(({ id }) => id).slice(0, acknowledged.length)).toEqual(acknowledged);
  });
});
