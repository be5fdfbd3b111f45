import { setTimeout as sleep } from 'node:timers/promises';

import fc from 'fast-check';
import { expect, onTestFailed } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { bucketSite } from './s3.js';
import { Site, recover, type SiteOptions } from './site.js';

/** Starts a stream, and waits until it has all WAL so far. */
export async function startStream(site: Site, ...args: string[]) {
  const stream = site.start(['stream', ...args]);
  onTestFailed(() => console.log(stream.stderr));
  await stream.printed(/streaming timeline/);
  await streamed(site);
  return stream;
}

export async function streamed({ cluster }: Pick<Site, 'cluster'>) {
  const lsn = await cluster.value('SELECT pg_current_wal_flush_lsn()');
  await cluster.waitUntil(
    `EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = 'pgmuster' AND restart_lsn >= '${lsn}')`,
  );
}

export async function setStandbyNames(site: Site, names: string) {
  await site.sql(
    `ALTER SYSTEM SET synchronous_standby_names = '${names}'`,
    'SELECT pg_reload_conf()',
  );
  await site.cluster.waitUntil(`current_setting('synchronous_standby_names') = '${names}'`);
}

export const PLACES = [
  { store: 'directory', encrypted: false },
  { store: 'directory', encrypted: true },
  { store: 'bucket', encrypted: false },
  { store: 'bucket', encrypted: true },
];

/**
 * Writers note each commit that the server acknowledges, while the stream is killed and started again.
 * Then the stream and the server are killed, and the host's directories removed. What a restore makes of
 * the repository must have every noted commit, and is the next round's cluster.
 */
export async function loseHosts(
  { store, encrypted }: (typeof PLACES)[number],
  seed: number,
  rounds: number,
) {
  const numbers = fc.sample(fc.nat(), { seed, numRuns: 20 * rounds, unbiased: true });
  const below = (limit: number) => numbers.pop()! % limit;
  const options: SiteOptions = encrypted
    ? { init: ['--encrypt'], env: { PGMUSTER_PASSPHRASE: 'open sesame, please' } }
    : {};
  const site = store === 'bucket' ? (await bucketSite(options)).site : await Site.create(options);
  const { cluster } = site;
  await site.sql('CREATE TABLE commits (id int PRIMARY KEY, filler text)');
  await site.backUp('full');

  const noted: number[] = [];
  let next = 0;
  const write = async () => {
    await using client = await cluster.connect();
    client.on('error', () => {});
    // A commit whose wait is cut short is not acknowledged, though the server says so with a warning.
    let isWarned = false;
    client.on('notice', () => (isWarned = true));
    for (;;) {
      const id = ++next;
      const words = id % 50 === 0 ? 5000 : id % 30;
      await client.query(
        `INSERT INTO commits SELECT $1, string_agg(md5(random()::text), '') FROM generate_series(1, $2::int)`,
        [id, words],
      );
      if (!isWarned) noted.push(id);
      if (id % 211 === 0) await client.query('SELECT pg_switch_wal()');
    }
  };
  const moreCommits = async () => {
    const goal = noted.length + 1 + below(150);
    await waitFor('commits', () => noted.length >= goal);
    await sleep(below(40));
  };

  for (let round = 1; round <= rounds; round++) {
    let stream = await startStream(site, '--synchronous');
    await setStandbyNames(site, 'pgmuster');
    await cluster.waitUntil(`EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')`);
    const writers = Promise.allSettled(Array.from({ length: 4 }, write));
    for (let kills = below(3); kills > 0; kills--) {
      await moreCommits();
      await stream.kill();
      stream = site.start(['stream', '--synchronous']);
    }
    await moreCommits();
    if (below(3) > 0) await stream.kill();
    await site.destroy();
    await stream.kill();
    await writers;

    await site.start(['restore']).succeeded();
    await recover(cluster);
    const found = new Set((await site.sql('SELECT id FROM commits')).map(({ id }) => id));
    expect(
      noted.filter((id) => !found.has(id)),
      `lost in round ${round}`,
    ).toEqual([]);
    if (round % 8 === 0) await site.backUp('full');
  }
}
