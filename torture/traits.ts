import type { Dice } from './dice.js';
import { USUAL_MAJOR, type Venue } from './venue.js';

/** What a life has besides one cluster and a directory. They exclude each other. */
export const SETTINGS = [
  'plain',
  'bucket',
  'fleet',
  'release',
  'power-cuts',
  'clock-jumps',
  'remote',
] as const;
export type Setting = (typeof SETTINGS)[number];

/** How one life's cluster and repository are set up. */
export interface Traits {
  /** Of its first cluster. */
  readonly major: number;
  readonly setting: Setting;
  readonly checksums: boolean;
  readonly summaries: boolean;
  /** Its WAL goes straight into the repository, and not with cp into a directory. */
  readonly pushes: boolean;
  readonly encrypted: boolean;
  readonly streams: boolean;
  readonly mirrors: boolean;
  readonly walVolume: boolean;
  /**
   * Where they lie. "inside" the data directory lets a standby run on the same machine. "fixed" has
   * one outside, and "linked" all, which rules out copies beside the cluster.
   */
  readonly tablespaces: 'inside' | 'fixed' | 'linked';
  /** Otherwise commands work with one, which starts sooner. Backups throw their own dice. */
  readonly threads: boolean;
  /** Its programs have pg_upgrade. */
  readonly upgrades: boolean;
}

const NEWEST_MAJOR_OF_RELEASE = 18;

/** `wanted` goes before the dice. */
export function chooseTraits(dice: Dice, venue: Venue, wanted: Partial<Traits>): Traits {
  const thrown = dice.weighted<Setting>([
    [7, 'plain'],
    [2, 'bucket'],
    [2, 'fleet'],
    [2, 'release'],
    [3, 'power-cuts'],
    [2, 'clock-jumps'],
    [3, 'remote'],
  ]);
  const isImpossible =
    (thrown === 'power-cuts' && !venue.canCutPower) ||
    (thrown === 'clock-jumps' && !venue.libfaketime);
  const setting = wanted.setting ?? (isImpossible ? 'plain' : thrown);

  const other = dice.pick(
    venue.majors.filter((major) => setting !== 'release' || major <= NEWEST_MAJOR_OF_RELEASE),
  );
  const thrownMajor = dice.chance(25) ? USUAL_MAJOR : other;
  const major = wanted.major ?? thrownMajor;
  const traits: Traits = {
    major,
    setting,
    checksums: dice.chance(60),
    summaries: dice.chance(50) && major >= 17,
    // cp syncs nothing, so after a power cut nothing would be owed.
    pushes: dice.chance(50) || setting === 'power-cuts',
    encrypted: dice.chance(20),
    // The release cannot read a stream's pieces.
    streams: dice.chance(35) && setting !== 'release',
    mirrors: dice.chance(30),
    walVolume: dice.chance(30),
    tablespaces: dice.weighted([
      [3, 'inside'],
      [1, 'fixed'],
      // An agent would take a rehearsal in the cluster's own place for the cluster.
      [1, setting === 'fleet' ? 'fixed' : 'linked'],
    ] as const),
    threads: dice.chance(20),
    upgrades: false,
  };

  const mayUpgrade = venue.fullBuilds.length > 0 && (wanted.setting ?? wanted.major) === undefined;
  const upgrades = wanted.upgrades ?? (dice.chance(15) && mayUpgrade);
  const fitting = upgrades ? forUpgrades(dice, venue, traits, wanted) : traits;
  const remote = fitting.setting === 'remote' && { pushes: true, streams: true };
  return { ...fitting, ...remote, ...wanted };
}

const SETTINGS_OF_UPGRADES: readonly Setting[] = ['plain', 'bucket', 'remote'];

function forUpgrades(dice: Dice, venue: Venue, traits: Traits, wanted: Partial<Traits>): Traits {
  const fullBuilds = venue.fullBuilds.filter(({ major }) => major === (wanted.major ?? major));
  if (fullBuilds.length === 0) throw new Error('no PostgreSQL with pg_upgrade was found');
  if (wanted.setting !== undefined && !SETTINGS_OF_UPGRADES.includes(wanted.setting)) {
    throw new Error(`a life with upgrades has one of ${SETTINGS_OF_UPGRADES.join(', ')}`);
  }
  const { major } = dice.pick(fullBuilds.length > 1 ? fullBuilds.slice(0, -1) : fullBuilds);
  return {
    ...traits,
    major,
    setting: SETTINGS_OF_UPGRADES.includes(traits.setting) ? traits.setting : 'plain',
    summaries: dice.chance(50) && major >= 17,
    pushes: true,
    // The new cluster is made on the other host.
    tablespaces: 'inside',
    upgrades: true,
  };
}

/** For the campaign's counts. */
export function describeTraits(traits: Traits): string[] {
  const { major, setting, tablespaces, ...flags } = traits;
  return [
    `PostgreSQL ${major}`,
    setting,
    `tablespaces ${tablespaces}`,
    ...Object.entries(flags).flatMap(([name, isOn]) => (isOn ? [name] : [])),
  ];
}
