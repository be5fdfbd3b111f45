import { existsSync, globSync } from 'node:fs';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';
import { embeddedBinaries } from '#postgres/server/embedded';

import { builtRelease } from '../sandbox/release.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { canMount, executableFor } from '../sandbox/surroundings.js';
import { Volume } from '../sandbox/volume.js';
import { findFullBuilds, type Build } from './full-builds.js';

/** The major that is installed with pgmuster. The others come with "npm run test:versions". */
export const USUAL_MAJOR = 17;
export const MAJORS: readonly number[] = [12, 13, 14, 15, 16, 17, 18, 19];

export interface Recorder {
  readonly trace: (line: string) => void;
  readonly count: (event: string) => void;
}

/** What all lives of a campaign share: the programs, and what this machine allows. */
export interface Venue extends Recorder {
  readonly executable: string;
  readonly canMount: boolean;
  readonly canCutPower: boolean;
  readonly libfaketime: string | undefined;
  readonly majors: readonly number[];
  /** For the lives with pg_upgrade. */
  readonly fullBuilds: readonly Build[];
  binariesOf(major: number): Promise<string>;
  /** Builds it at the first call. */
  releasedExecutable(): Promise<string>;
}

export async function prepareVenue(
  root: Sandbox,
  recorder: Recorder,
  executable: string | undefined,
): Promise<Venue> {
  const packageOf = (major: number): string =>
    join(PACKAGE_ROOT, 'test/versions/servers/node_modules', `pg${major}`);
  let released: Promise<string> | undefined;

  return {
    ...recorder,
    executable: executable ?? (await executableFor(root)),
    canMount: await canMount(root),
    canCutPower: await Volume.isPossible(root),
    libfaketime: globSync('/usr/lib/*/faketime/libfaketimeMT.so.1')[0],
    majors: MAJORS.filter((major) => major === USUAL_MAJOR || existsSync(packageOf(major))),
    fullBuilds: await findFullBuilds(),
    binariesOf: (major) =>
      embeddedBinaries(root.owner, root.root, major === USUAL_MAJOR ? undefined : packageOf(major)),
    releasedExecutable: () => (released ??= builtRelease(root)),
  };
}

/** What no life can have on this machine. */
export function leftOut(venue: Venue): string[] {
  return [
    ...(venue.canMount ? [] : ['full disks (needs the right to mount)']),
    ...(venue.canCutPower ? [] : ['power cuts (needs loop devices, mkfs.ext4 and xfs_io)']),
    ...(venue.libfaketime ? [] : ['clock jumps (needs libfaketime)']),
    ...(venue.majors.length > 1 ? [] : ['other majors (run "npm run test:versions" once)']),
    ...(venue.fullBuilds.length > 0
      ? []
      : ["upgrades (needs Debian's PostgreSQL, or PGMUSTER_TEST_BINS)"]),
  ];
}
