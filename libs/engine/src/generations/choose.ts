import type { BackupRecord } from '#catalog/backup-record';
import { currentGeneration, generationAt, type GenerationEvidence } from '#catalog/generations';
import { PgmusterError } from '#common/errors';
import { readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import type { RecoveryTarget } from '#postgres/wal/recovery-target';
import { toMilliseconds } from '#postgres/wal/timestamp';
import type { Repository } from '#repository/repository';

import { activityOf } from './activity.js';

/** What a piece of work is about. With none of it, that is the current generation. */
export interface GenerationWish {
  /** The generation that the user has named. */
  readonly generation?: number;
  /** The work is on this data directory's cluster, unless it has a `moment`. */
  readonly pgdata?: string;
  /** Of the running server that the work is on. It goes before `pgdata`. */
  readonly systemIdentifier?: bigint;
  /** The work reads the past: a backup, or else a time, or else the latest point. */
  readonly moment?: Moment;
}

export interface Moment {
  readonly backup?: (backup: BackupRecord) => boolean;
  /** In milliseconds since 1970. */
  readonly time?: number;
}

export function momentOf({ point }: RecoveryTarget): Moment {
  return { time: point.kind === 'time' ? toMilliseconds(point.time) : undefined };
}

/** `all` has each generation of one repository. With only one, nothing is read. */
export async function chooseGeneration(
  all: readonly Repository[],
  wish: GenerationWish,
): Promise<Repository> {
  const numbered = (number: number): Repository | undefined =>
    all.find(({ generation }) => generation === number);
  if (wish.generation !== undefined) {
    return numbered(wish.generation) ?? refuseNumber(all, wish.generation);
  }
  if (all.length === 1) return all[0]!;

  const { turns } = all[0]!.description!;
  const { moment } = wish;
  if (moment?.backup) {
    for (const one of all) if ((await one.records.load()).backups.some(moment.backup)) return one;
  }

  const local = await localCluster(all, wish);
  // The work itself says that there is no such backup.
  if (!moment || moment.backup) return numbered(local?.generation ?? currentGeneration(turns))!;

  const choice = generationAt({ turns, activeUntil: await activityOf(all), local }, moment.time);
  if ('generation' in choice) return numbered(choice.generation)!;
  throw disputed(choice.disputed.map((number) => numbered(number)!));
}

/** A cluster that cannot be told is left to the work, which says why. */
async function localCluster(
  all: readonly Repository[],
  { pgdata, systemIdentifier }: GenerationWish,
): Promise<GenerationEvidence['local']> {
  const identifier = systemIdentifier ?? (await identifierOf(pgdata));
  const found = all.find(({ cluster }) => cluster.systemIdentifier === identifier);
  if (!found) return undefined;
  const isRunning = systemIdentifier !== undefined || (await runsAsPrimary(pgdata!));
  return { generation: found.generation, isRunning };
}

export async function identifierOf(pgdata: string | undefined): Promise<bigint | undefined> {
  if (pgdata === undefined) return undefined;
  return (await readControlFile(pgdata).catch(() => undefined))?.systemIdentifier;
}

/** A standby that has not been rebuilt yet runs the old version too, and shows nothing by that. */
export async function runsAsPrimary(pgdata: string): Promise<boolean> {
  const look = async (): Promise<boolean> =>
    (await runningPostmaster(pgdata)) !== undefined &&
    (await readControlFile(pgdata)).state === 'in production';
  return look().catch(() => false);
}

/**
 * The system identifier of the primary that runs on a directory. Health goes by that, since a stopped
 * directory, or a standby that is still of the old version, does not say which generation counts.
 */
export async function primaryOn(pgdata: string | undefined): Promise<bigint | undefined> {
  return pgdata !== undefined && (await runsAsPrimary(pgdata)) ? identifierOf(pgdata) : undefined;
}

function refuseNumber(all: readonly Repository[], generation: number): never {
  const names = all.map(({ generationName }) => generationName).reverse();
  throw new PgmusterError('INVALID_ARGUMENT', `the repository has no generation ${generation}`, {
    facts: { generation },
    hint: `It has ${names.join(', ')}.`,
  });
}

function disputed([current, ...rivals]: readonly Repository[]): PgmusterError {
  const names = rivals.map(({ generationName }) => generationName).join(' and ');
  return new PgmusterError(
    'GENERATION_UNCLEAR',
    `${current!.generationName} is the current one, but the cluster of ${names} has written WAL since`,
    {
      facts: { current: current!.generation, other: rivals[0]!.generation },
      hint: `If the upgrade was taken back, give --generation ${rivals[0]!.generation}. If that cluster was only started for a look, give --generation ${current!.generation}.`,
    },
  );
}
