import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { assertAllReadable, corruptBackups, validateBackups } from '#engine/validate/validate';
import { validateWal } from '#engine/validate/validate-wal';

import type { StepHandlers } from './step.js';

const Checked = v.object({ valid: v.array(v.string()) });

export const validateSteps: StepHandlers<'validate.'> = {
  async 'validate.backup'({ op }, { backupId }) {
    const judged = await validateBackups(op, {
      select: ({ id }) => id === backupId,
      recheck: true,
    });
    if (judged.length === 0) assertAllReadable(await op.repository.records.load());
    if (judged[0]?.status === 'CORRUPT') throw corruptBackups(judged);
    return { valid: judged.map(({ id }) => id) };
  },

  'validate.wal': async ({ op }) => ({
    timelines: await validateWal(op, true),
  }),

  async 'validate.report'({ op, earlier }, { everything }) {
    const { results, failures } = await earlier();
    const valid = new Set(results.flatMap((result) => (v.is(Checked, result) ? result.valid : [])));

    // What is left is new to the API, or was judged while its parent still counted as corrupt.
    const rest = everything
      ? await validateBackups(op, { select: ({ id }) => !valid.has(id), recheck: true })
      : [];
    for (const { id } of rest.filter(({ status }) => status === 'OK')) valid.add(id);
    const corrupt = rest.filter(({ status }) => status === 'CORRUPT');
    if (corrupt.length > 0) throw corruptBackups(corrupt);

    if (everything) assertAllReadable(await op.repository.records.load());

    const failure = failures.find(({ code }) => !everything || code !== 'BACKUP_CORRUPT');
    if (failure) throw PgmusterError.fromReport(failure);
    return { valid: [...valid].sort() };
  },
};
