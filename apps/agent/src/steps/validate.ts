import { mendFromMirrors } from '#engine/mirror/mend';
import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { inEachGeneration, type Operation } from '#engine/operation';
import { assertAllReadable, corruptBackups, validateBackups } from '#engine/validate/validate';
import { readWal, reportWal, validateWal } from '#engine/validate/validate-wal';

import { fallbacksOf } from '../cluster-settings.js';
import type { Shared, SharedValidation } from '../workflow-memory.js';
import type { StepContext, StepHandlers } from './step.js';

const Checked = v.object({ valid: v.array(v.string()) });

/** The first step of a run reads every record and all WAL, on behalf of the others. */
async function sharedValidation(op: Operation, shared: Shared): Promise<SharedValidation> {
  const { generation, records } = op.repository;
  const all = (shared.validations ??= new Map<number, SharedValidation>());
  for (let other = all.get(generation); other; other = all.get(generation)) {
    if (await other.wal.then(Boolean, () => false)) return other;
    if (all.get(generation) === other) all.delete(generation);
  }

  op.repository.distrustCaches();
  const own = { wal: readWal(op, true), records };
  all.set(generation, own);
  await own.wal;
  return own;
}

export const validateSteps: StepHandlers<'validate.'> = {
  async 'validate.backup'(context, { backupId, everything }) {
    const { op } = context;
    const { records } = op.repository;
    const { wal, records: first } = everything ? await sharedValidation(op, context.shared) : {};
    // An ARCH is only its WAL, whatever has become of the other backups since the first step.
    const isArchive =
      first &&
      op.repository.capabilities.hasCostlyRequests &&
      (await first.recent()).get(backupId)?.mode === 'archive';
    if (isArchive) records.adopt(first);
    else if (first) records.adopt(first, { withListing: false });
    else op.repository.distrustCaches();

    const judged = await validateBackups(op, {
      select: ({ id }) => id === backupId,
      recheck: true,
      wal,
      isLoaded: Boolean(isArchive),
    });
    if (judged.length === 0) assertAllReadable(await op.repository.records.load());
    if (judged[0]?.status === 'CORRUPT') throw corruptBackups(judged);
    return { valid: judged.map(({ id }) => id) };
  },

  async 'validate.wal'({ op, shared }) {
    const [timelines] = await inEachGeneration(op, async (one) =>
      reportWal(one, await (await sharedValidation(one, shared)).wal),
    );
    return { timelines };
  },

  async 'validate.report'(context, { everything }) {
    const { results, failures: found } = await context.earlier();
    const valid = new Set(results.flatMap((result) => (v.is(Checked, result) ? result.valid : [])));
    const mended = everything
      ? (
          await inEachGeneration(context.op, (op) => validateTheRest({ ...context, op }, valid))
        ).flat()
      : [];

    const failure = found
      .filter(({ code }) => mended.length === 0 || code !== 'WAL_GAP')
      .find(({ code }) => !everything || code !== 'BACKUP_CORRUPT');
    if (failure) throw PgmusterError.fromReport(failure);
    return { valid: [...valid].sort(), ...(mended.length > 0 && { mended }) };
  },
};

/** Mends one generation from its mirrors, and adds to `valid`. Returns what was mended. */
async function validateTheRest(
  { op, cluster, shared }: StepContext,
  valid: Set<string>,
): Promise<string[]> {
  const mended = await mendFromMirrors(op, fallbacksOf(cluster));

  // What is left is new to the API, or is corrupt only because its parent was before it was mended.
  const rest = await validateBackups(op, {
    select: ({ id, status }) => !valid.has(id) || status === 'CORRUPT',
    recheck: true,
    wal: shared.validations?.get(op.repository.generation)?.wal,
  });
  for (const { id } of rest.filter(({ status }) => status === 'OK')) valid.add(id);
  const corrupt = rest.filter(({ status }) => status === 'CORRUPT');
  if (corrupt.length > 0) throw corruptBackups(corrupt);

  if (mended.length > 0) await validateWal(op, true);
  assertAllReadable(await op.repository.records.load());
  return mended;
}
