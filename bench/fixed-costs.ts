import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { DAY, MINUTE } from '#common/units';
import { openRepository } from '#engine/operation';
import { recordKey } from '#repository/layout';
import { encodeRecord } from '#repository/records/record-format';

import { Fleet, clusterEntry } from '../sandbox/fleet.js';
import type { Trial } from './report.js';
import type { Rig } from './rig.js';
import { newRepository } from './with-repository.js';

const RECORDS = 10_000;

/** What does not depend on the size of the data, on an empty cluster. */
export async function* fixedCostTrials(rig: Rig): AsyncGenerator<Trial> {
  const run = await newRepository(rig);
  const backupPath = rig.sandbox.path('work', 'repository');
  const seconds = async (...args: string[]): Promise<number> => (await run(...args)).seconds;

  yield {
    'an empty cluster': async () => ({
      'full backup, s': await seconds('backup', '-b', 'full'),
      'validate, s': await seconds('validate'),
      'show, ms': 1000 * (await seconds('show')),
      "Node's own start, ms": 1000 * (await rig.measure(process.execPath, ['-e', '0'])).seconds,
    }),
  };

  const fleet = await Fleet.start(rig.sandbox);
  const agent = await fleet.startAgent('bench', {
    clusters: { empty: { ...clusterEntry(rig.cluster, backupPath), jobs: 2 } },
  });
  yield {
    API: async () => ({
      'backup and validate, s': (await rig.time(() => fleet.run('empty/backups', { mode: 'full' })))
        .seconds,
    }),
    'command line': async () => ({
      'backup and validate, s':
        (await seconds('backup', '-b', 'full')) + (await seconds('validate')),
    }),
  };
  await Promise.all([agent.kill('SIGTERM'), fleet.server!.kill('SIGTERM')]);

  await addRecords(backupPath);
  yield {
    '10,000 backups': async () => ({
      'show, s': await seconds('show'),
      'retention plan, s': await seconds(
        'expire',
        '--dry-run',
        '--keep-data-days=30',
        '--keep-weekly=10',
      ),
    }),
  };
}

/** Copies of a real record with no data behind them, each in its three revisions: a FULL a day, and INCRs on it. */
async function addRecords(backupPath: string): Promise<void> {
  const [real] = (await (await openRepository({ backupPath })).records.load()).backups;
  let parentId: string | null = null;

  for (let i = 0; i < RECORDS; i++) {
    const startedAt = Date.now() - DAY - (RECORDS - i) * 15 * MINUTE;
    const id = `${new Date(startedAt).toISOString().replace(/[-:]|\.\d+/g, '')}-000000`;
    const lineage =
      i % 96 === 0 ? { parentId: null } : ({ mode: 'incremental', parentId } as const);
    for (const revision of [1, 2, 3]) {
      const record = { ...real!, ...lineage, id, revision, startedAt, endedAt: startedAt + MINUTE };
      await writeFile(join(backupPath, recordKey(id, revision)), encodeRecord(record));
    }
    parentId = id;
  }
}
