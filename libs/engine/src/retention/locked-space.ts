import type { Decision } from '#catalog/dependency-tracker';
import { mapConcurrently } from '#common/concurrency';
import { formatIsoTime } from '#common/time';
import { DAY } from '#common/units';
import { manifestKey } from '#repository/layout';
import type { Repository } from '#repository/repository';

/** When the bytes of a deleted object go. */
export interface Freeing {
  /** Null when no lifecycle rule removes old versions. */
  readonly freeAt: string | null;
  readonly sentence: string;
}

/** In a repository that locks, says of an object that is still there when a delete now would free its space. */
export async function freeingOf({
  objectLock,
}: Repository): Promise<((key: string) => Promise<Freeing>) | undefined> {
  if ((await objectLock.days()) === undefined) return undefined;
  const versioning = objectLock.versioning!;
  const { lifecycle } = await versioning.rules();

  return async (key) => {
    const locked = Math.max(Date.now(), (await versioning.lockedUntil(key)) ?? 0);
    const day = (time: number): string => formatIsoTime(time).slice(0, 10);
    if (lifecycle?.oldVersionDays === null) {
      const sentence = `its space is never freed: it is locked until ${day(locked)}, and no lifecycle rule removes old versions`;
      return { freeAt: null, sentence };
    }
    // S3 counts a rule's days to the next midnight in UTC.
    const at = Math.max(
      locked,
      Math.ceil(Date.now() / DAY + (lifecycle?.oldVersionDays ?? 0)) * DAY,
    );
    return {
      freeAt: formatIsoTime(at),
      sentence: `its space is free from ${day(at)} on${lifecycle ? '' : ', if a lifecycle rule removes old versions'}`,
    };
  };
}

/** The same decisions, in which each backup that goes says when its space will be free. */
export async function withFreeing(
  repository: Repository,
  decisions: readonly Decision[],
): Promise<Decision[]> {
  const goes = ({ keep, backup }: Decision): boolean => !keep && backup.content !== null;
  const freeing = decisions.some(goes) ? await freeingOf(repository) : undefined;
  return mapConcurrently(decisions, 16, async (decision) => {
    if (!freeing || !goes(decision)) return decision;
    const { freeAt, sentence } = await freeing(manifestKey(decision.backup.id, 'manifest'));
    return { ...decision, freeAt, reason: `${decision.reason}; ${sentence}` };
  });
}
