import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';

import { messageOf } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { formatSize } from '#common/units';

import { Sandbox } from '../sandbox/sandbox.js';
import { pgBackRest, pgmuster } from './contenders.js';
import { comparison, type Figures } from './report.js';
import { Rig, sizeOf } from './rig.js';
import { roundTrip } from './round-trip.js';

async function benchmark(shutdown: AbortSignal): Promise<void> {
  const { values } = parseArgs({
    options: { rounds: { type: 'string', default: '3' }, scale: { type: 'string', default: '1' } },
  });
  const [rounds, scale] = [Number(values.rounds), Number(values.scale)];
  if (!(rounds >= 1 && scale > 0)) throw new Error('--rounds and --scale take positive numbers');

  await using sandbox = await Sandbox.create();
  const rig = await Rig.create(sandbox);
  console.error('Loading the workload...');
  await rig.load(scale);

  const tools = [pgmuster(rig), await pgBackRest(rig)];
  const results = new Map(tools.map(({ name }): [string, Figures[]] => [name, []]));
  for (let round = 1; round <= rounds; round++) {
    for (const tool of tools) {
      shutdown.throwIfAborted();
      console.error(`Round ${round} of ${rounds}: ${tool.name}`);
      results.get(tool.name)!.push(await roundTrip(rig, tool));
    }
  }

  const { bytes, files } = await sizeOf(`${rig.cluster.pgdata}/base`);
  const version = await rig.cluster.value('SHOW server_version');
  console.log(`\nPostgreSQL ${version}, ${formatSize(bytes)} in ${files} files.`);
  console.log(
    `${availableParallelism()} cores of ${cpus()[0]?.model}. Medians of ${rounds} round(s).\n`,
  );
  console.log(comparison(results));
  console.log('\nEvery restored cluster held the right rows.');
}

await benchmark(shutdownSignal()).catch((error: unknown) => {
  console.error(`The benchmark failed: ${messageOf(error)}`);
  process.exitCode = 1;
});
