import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';

import { messageOf } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { formatSize } from '#common/units';
import { embeddedBinaries } from '#postgres/server/embedded';

import { Sandbox } from '../sandbox/sandbox.js';
import { accidentTrials } from './accident.js';
import { bucketTrial } from './bucket.js';
import { pgBackRest, pgmuster, type Tool } from './contenders.js';
import { downtimeTrial } from './downtime.js';
import { featureTrials } from './features.js';
import { fixedCostTrials } from './fixed-costs.js';
import { floors } from './floors.js';
import { growthTrials, tenfoldTrial } from './growth.js';
import { inPlaceTrial } from './in-place.js';
import { mirrorTrials } from './mirror.js';
import { remoteTrial } from './remote.js';
import { comparison, type Figures, type Trial } from './report.js';
import { largeRevertTrials, revertTrials } from './revert.js';
import { Rig, sizeOf } from './rig.js';
import { roundTrip } from './round-trip.js';
import { streamTrials } from './stream.js';
import { sampleWal, walTrip } from './wal-trip.js';

/** Prepares a new cluster, and returns what is to be compared on it. */
type Part = (
  sandbox: Sandbox,
  scale: number,
  against?: string,
) => Promise<Iterable<Trial> | AsyncIterable<Trial>>;

const PARTS: Readonly<Record<string, Part>> = {
  async backup(sandbox, scale) {
    const rig = await loaded(await Rig.create(sandbox), scale);
    return [await againstPgBackRest(rig, (tool) => roundTrip(rig, tool)), floors(rig)];
  },
  async 'in-place'(sandbox, scale, against) {
    return [await inPlaceTrial(await loaded(await Rig.create(sandbox), scale), against)];
  },
  async downtime(sandbox, scale) {
    return [await downtimeTrial(await loaded(await Rig.create(sandbox), scale))];
  },
  async 'downtime-threefold'(sandbox, scale) {
    return [await downtimeTrial(await loaded(await Rig.create(sandbox), 3 * scale))];
  },
  async wal(sandbox, scale) {
    const rig = await Rig.create(sandbox);
    const sample = await sampleWal(rig);
    return [
      await againstPgBackRest(rig, (tool) => walTrip(rig, tool, sample, Math.ceil(200 * scale))),
    ];
  },
  async bucket(sandbox, scale, against) {
    return [await bucketTrial(await loaded(await Rig.create(sandbox), scale), against)];
  },
  async features(sandbox, scale) {
    const pgBin = await embeddedBinaries(sandbox.owner, sandbox.root);
    return featureTrials(await loaded(await Rig.create(sandbox, pgBin), scale));
  },
  async accident(sandbox, scale) {
    return accidentTrials(await loaded(await Rig.create(sandbox), scale));
  },
  async revert(sandbox, scale) {
    return revertTrials(await loaded(await Rig.create(sandbox), scale));
  },
  async 'revert-large'(sandbox, scale) {
    return largeRevertTrials(await loaded(await Rig.create(sandbox), scale));
  },
  async stream(sandbox) {
    return streamTrials(await Rig.create(sandbox));
  },
  async remote(sandbox, scale) {
    return [await remoteTrial(await loaded(await Rig.create(sandbox), scale))];
  },
  async mirror(sandbox, scale) {
    return mirrorTrials(await loaded(await Rig.create(sandbox), scale));
  },
  async fixed(sandbox) {
    return fixedCostTrials(await Rig.create(sandbox));
  },
  async tenfold(sandbox, scale, against) {
    return [await tenfoldTrial(await loaded(await Rig.create(sandbox), scale), against)];
  },
  async growth(sandbox, scale) {
    return growthTrials(await loaded(await Rig.create(sandbox), scale));
  },
};

async function loaded(rig: Rig, scale: number): Promise<Rig> {
  await rig.load(scale);
  const { bytes, files } = await sizeOf(`${rig.cluster.pgdata}/base`);
  const version = await rig.cluster.value('SHOW server_version');
  console.log(`\nPostgreSQL ${version}, ${formatSize(bytes)} in ${files} files.`);
  return rig;
}

async function againstPgBackRest(rig: Rig, play: (tool: Tool) => Promise<Figures>): Promise<Trial> {
  const tools = [pgmuster(rig), await pgBackRest(rig)];
  return Object.fromEntries(tools.map((tool) => [tool.name, () => play(tool)]));
}

async function benchmark(shutdown: AbortSignal): Promise<void> {
  const { values } = parseArgs({
    options: {
      rounds: { type: 'string', default: '3' },
      scale: { type: 'string', default: '1' },
      only: { type: 'string' },
      against: { type: 'string' },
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
    console.error(`Preparing the ${part} part...`);

    for await (const trial of await prepare(sandbox, scale, values.against)) {
      const results = new Map(Object.keys(trial).map((name): [string, Figures[]] => [name, []]));
      for (let round = 1; round <= rounds; round++) {
        for (const [name, play] of Object.entries(trial)) {
          shutdown.throwIfAborted();
          console.error(`Round ${round} of ${rounds}: ${name}`);
          results.get(name)!.push(await play());
        }
      }
      console.log(`\n${comparison(results)}\n`);
    }
  }
}

await benchmark(shutdownSignal()).catch((error: unknown) => {
  console.error(`The benchmark failed: ${messageOf(error)}`);
  process.exitCode = 1;
});
