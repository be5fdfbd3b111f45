import { cp, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseArgs } from 'node:util';

import { messageOf } from '#common/errors';
import { shutdownSignal } from '#common/shutdown';
import { MINUTE } from '#common/units';

import { Sandbox } from '../sandbox/sandbox.js';
import { roomyMemoryDisk } from '../sandbox/surroundings.js';
import { Dice } from './dice.js';
import { decay } from './episodes/storage.js';
import { Life } from './life.js';
import {
  SITUATIONS,
  TOUR,
  TOUR_NEEDS,
  chooseSituation,
  playEpisode,
  possibleIn,
} from './situations.js';
import { SETTINGS, chooseTraits, describeTraits, type Setting, type Traits } from './traits.js';
import { leftOut, prepareVenue, type Venue } from './venue.js';
import { Finding } from './verdicts.js';

/** In some lives, this share of the episodes comes before the repository is damaged for good. */
const BEFORE_DECAY = 7 / 9;

const { values: options } = parseArgs({
  options: {
    seed: { type: 'string', default: '1' },
    restores: { type: 'string', default: '500' },
    minutes: { type: 'string', default: '90' },
    jobs: { type: 'string', default: '1' },
    situation: { type: 'string' },
    with: { type: 'string', multiple: true, default: [] },
    episodes: { type: 'string', default: '36' },
    setting: { type: 'string' },
    major: { type: 'string' },
    executable: { type: 'string' },
    keep: { type: 'string' },
    'go-on': { type: 'boolean' },
    verbose: { type: 'boolean' },
  },
});

const counts = new Map<string, number>();

/** The traits that the options ask for. */
function wantedTraits(): Partial<Traits> {
  const { situation, setting } = options;
  if (situation !== undefined && situation !== TOUR && !Object.hasOwn(SITUATIONS, situation)) {
    throw new Error(`--situation takes "${TOUR}" or one of ${Object.keys(SITUATIONS).join(', ')}`);
  }
  if (!options.with.every((name) => Object.hasOwn(SITUATIONS, name))) {
    throw new Error(`--with takes one of ${Object.keys(SITUATIONS).join(', ')}`);
  }
  if (setting !== undefined && !SETTINGS.includes(setting as Setting)) {
    throw new Error(`--setting takes one of ${SETTINGS.join(', ')}`);
  }
  return [situation ?? '', ...options.with].reduce<Partial<Traits>>(
    (wanted, name) => ({ ...wanted, ...(name === TOUR ? TOUR_NEEDS : SITUATIONS[name]?.needs) }),
    {
      ...(setting !== undefined && { setting: setting as Setting }),
      ...(options.major !== undefined && { major: Number(options.major) }),
    },
  );
}

async function live(
  root: Sandbox,
  shared: Venue,
  seed: number,
  goesOn: () => boolean,
): Promise<void> {
  await using sandbox = await Sandbox.create(root.root);
  const trace: string[] = [];
  const venue: Venue = options.verbose
    ? shared
    : { ...shared, trace: (line) => void trace.push(line) };
  const dice = new Dice(String(seed));
  const traits = chooseTraits(dice.fork(), venue, wantedTraits());
  venue.trace(JSON.stringify(traits));
  for (const trait of describeTraits(traits)) venue.count(`lives: ${trait}`);

  try {
    const life = await Life.begin(sandbox, venue, traits, dice.fork());
    const tour = options.situation === TOUR ? possibleIn(life) : undefined;
    const decays = dice.chance(40) && traits.setting !== 'bucket';
    const episodes = Number(options.episodes);
    const firstDecayed = Math.round(episodes * BEFORE_DECAY);
    // Each situation of --with follows an episode that the dice choose. Neither they nor a tour are cut short.
    const fixed = tour ?? options.with.flatMap((name) => [undefined, name]);
    for (
      let episode = 0;
      episode < fixed.length || (!tour && episode < episodes && goesOn());
      episode++
    ) {
      if (decays && episode === Math.max(firstDecayed, fixed.length)) {
        await decay(life, dice.fork());
      }
      const name = fixed[episode] ?? chooseSituation(life, dice.fork(), options.situation);
      if (!possibleIn(life).includes(name)) throw new Error(`this life cannot have "${name}"`);
      await playEpisode(life, dice.fork(), name);
    }
  } catch (error) {
    if (options.keep !== undefined) await keep(sandbox, trace, join(options.keep, String(seed)));
    else if (!options.verbose) console.error(trace.join('\n'));

    const what =
      error instanceof Finding
        ? `FINDING: ${error.message}`
        : ((error as Error).stack ?? String(error));
    const same = (['situation', 'setting', 'major', 'with', 'episodes'] as const).flatMap((name) =>
      [options[name] ?? []].flat().map((value) => ` --${name} ${value}`),
    );
    throw new Error(
      `${what}\nTo play this life again: npm run torture -- --seed ${seed}${same.join('')}`,
    );
  }
}

/** Its servers still run, so files come and go under the copy. */
async function keep(sandbox: Sandbox, trace: readonly string[], place: string): Promise<void> {
  const filter = (path: string): boolean => !path.endsWith('.img');
  await cp(sandbox.root, place, { recursive: true, verbatimSymlinks: true, filter }).catch(
    () => {},
  );
  await writeFile(join(place, 'trace.txt'), `${trace.join('\n')}\n`);
}

async function campaign(shutdown: AbortSignal): Promise<void> {
  const [first, restores, minutes, jobs] = [
    Number(options.seed),
    Number(options.restores),
    Number(options.minutes),
    Number(options.jobs),
  ];
  if (!(
    Number.isInteger(first) &&
    restores > 0 &&
    minutes > 0 &&
    jobs >= 1 &&
    Number(options.episodes) >= 1
  )) {
    throw new Error(
      '--seed takes a whole number, and --restores, --minutes, --episodes and --jobs positive ones',
    );
  }

  await using root = await Sandbox.create(await roomyMemoryDisk());
  process.env.NODE_COMPILE_CACHE = await root.directory('compile-cache');
  const venue = await prepareVenue(
    root,
    {
      trace: (line) => console.error(line),
      count: (event) => counts.set(event, (counts.get(event) ?? 0) + 1),
    },
    options.executable,
  );
  for (const part of leftOut(venue)) console.error(`left out: ${part}`);

  const deadline = Date.now() + minutes * MINUTE;
  const done = (): number => counts.get('restores') ?? 0;
  let failure: unknown;
  const goesOn = (): boolean =>
    done() < restores && Date.now() < deadline && !shutdown.aborted && failure === undefined;

  let nextSeed = first;
  const playLives = async (): Promise<void> => {
    while (goesOn()) {
      const seed = nextSeed++;
      await live(root, venue, seed, goesOn).catch((error: unknown) => {
        if (options['go-on']) console.error(`A life failed: ${messageOf(error)}`);
        else failure ??= error;
        venue.count('findings');
      });
      console.error(`seed ${seed}: ${done()} of ${restores} restores`);
    }
  };
  await Promise.all(Array.from({ length: jobs }, playLives));

  if (failure !== undefined) throw failure;
  if (counts.has('findings')) throw new Error(`${counts.get('findings')} lives ended in a finding`);
  if (done() < restores) {
    throw new Error(`it was stopped after ${done()} restores, with no finding`);
  }
}

await campaign(shutdownSignal()).catch((error: unknown) => {
  console.error(`The campaign failed: ${messageOf(error)}`);
  process.exitCode = 1;
});
for (const name of [...counts.keys()].sort()) console.log(`${name}: ${counts.get(name)}`);
