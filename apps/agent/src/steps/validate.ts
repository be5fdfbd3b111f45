import { mendFromMirrors } from '#engine/mirror/mend';
import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { assertAllReadable, corruptBackups, validateBackups } from '#engine/validate/validate';
import { readWal, reportWal, validateWal } from '#engine/validate/validate-wal';

import { fallbacksOf } from '../cluster-settings.js';
import type { Shared } from '../workflow-memory.js';
import type { StepContext, StepHandlers } from './step.js';

const Checked = v.object({ valid: v.array(v.string()) });

/** The first step of a run reads every record and all WAL, on behalf of the others. */
async function sharedValidation({
  op,
  shared,
}: StepContext): Promise<NonNullable<Shared['validation']>> {
  for (let other = shared.validation; other; other = shared.validation) {
    if (await other.wal.then(Boolean, () => false)) return other;
    if (shared.validation === other) shared.validation = undefined;
  }

  op.repository.distrustCaches();
  const own = (shared.validation = { wal: readWal(op, true), records: op.repository.records });
  await own.wal;
  return own;
}

export const validateSteps: StepHandlers<'validate.'> = {
  async 'validate.backup'(context, { backupId, everything }) {
    const { op } = context;
    const { records } = op.repository;
    const { wal, records: first } = everything ? await sharedValidation(context) : {};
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

  async 'validate.wal'(context) {
    const { wal } = await sharedValidation(context);
    return { timelines: await reportWal(context.op, await wal) };
  },

  async 'validate.report'({ op, cluster, earlier, shared }, { everything }) {
    const { results, failures: found } = await earlier();
    const mended = everything ? await mendFromMirrors(op, fallbacksOf(cluster)) : [];
    const failures = found.filter(({ code }) => mended.length === 0 || code !== 'WAL_GAP');
    const valid = new Set(results.flatMap((result) => (v.is(Checked, result) ? result.valid : [])));

    // What is left is new to the API, or is corrupt only because its parent was before it was mended.
    const rest = everything
      ? await validateBackups(op, {
          select: ({ id, status }) => !valid.has(id) || status === 'CORRUPT',
          recheck: true,
          wal: shared.validation?.wal,
        })
      : [];
    for (const { id } of rest.filter(({ status }) => status === 'OK')) valid.add(id);
    const corrupt = rest.filter(({ status }) => status === 'CORRUPT');
    if (corrupt.length > 0) throw corruptBackups(corrupt);

    if (mended.length > 0) await validateWal(op, true);
    if (everything) assertAllReadable(await op.repository.records.load());

    const failure = failures.find(({ code }) => !everything || code !== 'BACKUP_CORRUPT');
    if (failure) throw PgmusterError.fromReport(failure);
    return { valid: [...valid].sort(), ...(mended.length > 0 && { mended }) };
  },
};
