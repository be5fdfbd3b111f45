import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { readControlFile } from '#postgres/control-file';
import { parseLsn } from '#postgres/lsn';

import { flipByte } from './support/faults.js';
import { Site } from './support/site.js';

it('reads pg_control during checkpoints, and again while it is torn', async () => {
  const { cluster } = await Site.create();
  const seen = new Set<bigint>();
  const checkpoints = cluster
    .sql(Array.from({ length: 200 }, () => 'CHECKPOINT'))
    .then(() => 'done');
  while ((await Promise.race([checkpoints, readControlFile(cluster.pgdata)])) !== 'done') {
    seen.add((await readControlFile(cluster.pgdata)).checkpoint);
  }
  const { checkpoint } = await readControlFile(cluster.pgdata);
  expect(checkpoint).toBe(
    parseLsn(await cluster.value('SELECT checkpoint_lsn FROM pg_control_checkpoint()')),
  );
  expect([...seen].every((lsn) => lsn <= checkpoint)).toBe(true);

  await cluster.stop();
  const path = join(cluster.pgdata, 'global', 'pg_control');
  const [whole, expected] = [readFileSync(path), await readControlFile(cluster.pgdata)];
  flipByte(path, 33);
  await expect(readControlFile(cluster.pgdata)).rejects.toMatchObject({ code: 'CORRUPT_DATA' });

  // The timer falls due before the reader's second try does.
  const reading = readControlFile(cluster.pgdata);
  setTimeout(() => writeFileSync(path, whole), 5);
  expect(await reading).toEqual(expected);
});
