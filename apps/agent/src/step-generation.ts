import * as v from 'valibot';

import { TargetFieldsSchema, parseTarget } from '#catalog/target-fields';
import { parseTimeOrAge } from '#common/time';
import { momentOf, type GenerationWish } from '#engine/generations/choose';
import type { JobTraits } from '#workflows/declaration';

/** The parameters that bear on it, under the names that all jobs have for them. */
const Asked = v.object({
  generation: v.optional(v.number()),
  backupId: v.optional(v.string()),
  target: v.optional(TargetFieldsSchema),
  until: v.optional(v.string()),
  pgdata: v.optional(v.string()),
});

/** What a step tells the engine, so that it opens the right generation. */
export function generationWishOf(
  { generationBy }: Pick<JobTraits<unknown>, 'generationBy'>,
  params: unknown,
  directories: { readonly own: string | undefined; readonly scratch: string },
): GenerationWish {
  const { generation, backupId, target = {}, until, pgdata } = v.parse(Asked, params);
  if (generationBy === 'scratch') return { pgdata: directories.scratch };
  if (generationBy === undefined) return { generation, pgdata: pgdata ?? directories.own };

  const options = { needsOffset: true };
  const { time } = momentOf(parseTarget(target, options));
  const moment = {
    time: until === undefined ? time : parseTimeOrAge(until, options).end,
    backup: backupId === undefined ? undefined : ({ id }: { id: string }) => id === backupId,
  };
  return { generation, moment, pgdata: directories.own };
}
