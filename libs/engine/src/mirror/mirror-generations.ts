import { isDeepStrictEqual } from 'node:util';

import { generationWith, generationsOf } from '#repository/generations';
import type { Repository } from '#repository/repository';

import { makeGenerationFolder } from '../generations/turns.js';

/**
 * Tells a mirror of its source's generations, and of which is the current one. A mirror that has heard
 * of later turns than the source, as it has when the source is a bucket's past, keeps those.
 */
export async function followGenerations(from: Repository, mirror: Repository): Promise<Repository> {
  const source = from.description!;
  const isBehind = ({ turns, generations }: typeof source): boolean =>
    generations.length <= source.generations.length &&
    (turns.at(-1)?.at ?? 0) <= (source.turns.at(-1)?.at ?? 0) &&
    !isDeepStrictEqual(turns, source.turns);
  if (!isBehind(mirror.description!)) return mirror;

  return mirror.changeDescription('change of generation', async (before) => {
    if (!isBehind(before)) return before;
    for (const { number, cluster } of generationsOf(source)) {
      if (generationWith(before, cluster.systemIdentifier)) continue;
      await makeGenerationFolder(mirror, number, cluster);
    }
    const { format, generations, turns } = source;
    const features = [...new Set([...before.features, 'generations' as const])];
    return { ...before, format, features, generations, turns };
  });
}
