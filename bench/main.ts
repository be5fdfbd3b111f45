import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';

import { messageOf } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { formatSize } from '#common/units';

import { Sandbox } from '../sandbox/sandbox.js';
import { pgBackRest, pgmuster, type Tool } from './contenders.js';
import { comparison, type Figures } from './report.js';
import { Rig, sizeOf } from './rig.js';
import { roundTrip } from './round-trip.js';
import { sampleWal, walTrip } from './wal-trip.js';

/** Prepares a new cluster, and returns what each tool is then to do in a round. */
type Part = (rig: Rig, scale: number) => Promise<(tool: Tool) => Promise<Figures>>;

const PARTS: Readonly<Record<string, Part>> = {
  async backup(rig, scale) {
    await rig.load(scale);
    const { bytes, files } = await sizeOf(`${rig.cluster.pgdata}/base`);
    const version = await rig.cluster.value('SHOW server_version');
    console.log(`\nPostgreSQL ${version}, ${formatSize(bytes)} in ${files} files.`);
    return (tool) => roundTrip(rig, tool);
  },
  async wal(rig, scale) {
    const sample = await sampleWal(rig);
    return (tool) => walTrip(rig, tool, sample, Math.ceil(200 * scale));
  },
};

async function benchmark(shutdown: AbortSignal): Promise<void> {
  const { values } = parseArgs({
    options: {
      rounds: { type: 'string', default: '3' },
      scale: { type: 'string', default: '1' },
      only: { type: 'string' },
    },
  });
  const [rounds, scale] = [Number(values.rounds), Number(values.scale)];
  if (!(rounds >= 1 && scale > 0)) throw new Error('--rounds and --scale take positive numbers');
  const parts = Object.entries(PARTS).filter(([name]) => name === (values.only ?? name));
  if (parts.length === 0) throw new Error(`--only takes ${Object.keys(PARTS).join(' or ')}`);

  console.log(
    `${availableParallelism()} cores of ${cpus()[0]?.model}. Medians of ${rounds} round(s).`,
  );
  for (const [part, prepare] of parts) {
    await using sandbox = await Sandbox.create();
    const rig = await Rig.create(sandbox);
    console.error(`Preparing the ${part} part...`);
    const play = await prepare(rig, scale);

    const tools = [pgmuster(rig), await pgBackRest(rig)];
    const results = new Map(tools.map(({ name }): [string, Figures[]] => [name, []]));
    for (let round = 1; round <= rounds; round++) {
      for (const tool of tools) {
        shutdown.throwIfAborted();
        console.error(`Round ${round} of ${rounds}: ${tool.name}`);
        results.get(tool.name)!.push(await play(tool));
      }
    }
    console.log(`\n${comparison(results)}\n`);
  }
  console.log('Every restored cluster held the right rows.');
}

await benchmark(shutdownSignal()).catch((error: unknown) => {
  console.error(`The benchmark failed: ${messageOf(error)}`);
  process.exitCode = 1;
});
