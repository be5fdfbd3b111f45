import { cp } from 'node:fs/promises';
import { parseArgs } from 'node:util';

import { messageOf } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { MINUTE } from '#common/units';
import { embeddedBinaries } from '#postgres/server/embedded';

import { Sandbox } from '../sandbox/sandbox.js';
import { canMount, executableFor, roomyMemoryDisk } from '../sandbox/surroundings.js';
import { Dice } from './dice.js';
import { Life } from './life.js';
import type { Venue } from './stage.js';
import { Finding } from './verdicts.js';

const EPISODES = 50;
/** In some lives, the episodes from this one on run on a damaged repository. */
const FIRST_DECAYED_EPISODE = 35;

const { values: options } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    restores: { type: 'string', default: '500' },
    minutes: { type: 'string', default: '90' },
    executable: { type: 'string' },
    keep: { type: 'string' },
    verbose: { type: 'boolean' },
  },
});

const counts = new Map<string, number>();
const trace: string[] = [];

async function live(
  root: Sandbox,
  venue: Venue,
  seed: number,
  goesOn: () => boolean,
): Promise<void> {
  await using sandbox = await Sandbox.create(root.root);
  const dice = new Dice(String(seed));
  trace.length = 0;

  try {
    const life = await Life.begin(sandbox, venue, dice.fork());
    const decays = dice.chance(50);
    for (let episode = 0; episode < EPISODES && goesOn(); episode++) {
      if (decays && episode === FIRST_DECAYED_EPISODE) await life.decay(dice.fork());
      await life.episode(dice.fork());
    }
  } catch (error) {
    if (!options.verbose) console.error(trace.join('\n'));
    if (options.keep !== undefined) {
      await cp(sandbox.root, options.keep, { recursive: true, verbatimSymlinks: true }).catch(
        () => {},
      );
    }
    const what =
      error instanceof Finding || !(error instanceof Error) ? messageOf(error) : error.stack;
    throw new Error(`${what}\nTo play this life again: npm run torture -- --seed ${seed}`);
  }
}

async function campaign(shutdown: AbortSignal): Promise<void> {
  const [first, restores, minutes] = [options.seed, options.restores, options.minutes].map(
    Number,
  ) as [number, number, number];
  if (!(Number.isInteger(first) && restores > 0 && minutes > 0)) {
    throw new Error('--seed takes a whole number, and --restores and --minutes positive ones');
  }

  await using root = await Sandbox.create(await roomyMemoryDisk());
  process.env.NODE_COMPILE_CACHE = await root.directory('compile-cache');
  const venue: Venue = {
    pgBin: await embeddedBinaries(root.owner, root.root),
    executable: options.executable ?? (await executableFor(root)),
    canMount: await canMount(root),
    trace: (line) => (options.verbose ? console.error(line) : void trace.push(line)),
    count: (event) => counts.set(event, (counts.get(event) ?? 0) + 1),
  };

  const deadline = Date.now() + minutes * MINUTE;
  const done = (): number => counts.get('restores') ?? 0;
  const goesOn = (): boolean => done() < restores && Date.now() < deadline && !shutdown.aborted;
  for (let seed = first; goesOn(); seed++) {
    await live(root, venue, seed, goesOn);
    console.error(`seed ${seed}: ${done()} of ${restores} restores`);
  }
  if (done() < restores) {
    throw new Error(`it was stopped after ${done()} restores, with no finding`);
  }
}

await campaign(shutdownSignal()).catch((error: unknown) => {
  console.error(`The campaign failed: ${messageOf(error)}`);
  process.exitCode = 1;
});
for (const name of [...counts.keys()].sort()) console.log(`${name}: ${counts.get(name)}`);
