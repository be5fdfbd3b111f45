import { type BackupRecord, nameOf } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import { describeDamage } from '#catalog/page-damage';
import { mendFromMirrors } from '#engine/mirror/mend';
import type { Operation } from '#engine/operation';
import { settleInterrupted } from '#engine/retention/leftovers';
import { releaseBackedUp } from '#engine/restore/swap/kept-cluster';
import {
  assertAllReadable,
  awaitsValidation,
  corruptBackups,
  validateBackups,
  type ValidationRequest,
} from '#engine/validate/validate';
import { readWal, reportWal, validateWal } from '#engine/validate/validate-wal';

import { Invocation } from '../invocation.js';
import type { CommandCall } from '../call.js';
import { parseSelection } from '../selection.js';

export async function run(call: CommandCall): Promise<void> {
  const invocation = await Invocation.resolve(call.options, call.terminal, { waits: true });
  const { options, terminal } = invocation;
  const select = parseSelection(call.operands)?.includes ?? (() => true);
  const recheck = options.recheck ?? false;
  await using op = await invocation.open({ fallbacks: [] });

  if (options.check) {
    const { backups } = await op.repository.records.load();
    const due = backups.filter((backup) => select(backup) && awaitsValidation(backup, recheck));
    terminal.result(due.map(summarize), () =>
      due.map((backup) => `would validate ${nameOf(backup)}`).join('\n'),
    );
    return;
  }

  if (recheck) op.pool.warmUp();
  if (recheck) op.repository.distrustCaches();
  if (!op.isReadOnly) await settleInterrupted(op);

  const request = { select, recheck, withWal: call.operands.length === 0 };
  let outcome = await validate(op, request);
  if ((await mendFromMirrors(op, invocation.mirrors)).length > 0) {
    const corrupt = (await op.repository.records.load()).backups.filter(
      ({ status }) => status === 'CORRUPT',
    );
    const again = await validate(op, {
      ...request,
      recheck: true,
      select: ({ id }) => corrupt.some((one) => one.id === id),
    });
    const judged = new Map(
      [...outcome.judged, ...again.judged].map((backup) => [backup.id, backup]),
    );
    outcome = { ...again, judged: [...judged.values()] };
  }

  const { judged, wal } = outcome;
  terminal.result(judged.map(summarize));
  for (const backup of judged) {
    for (const line of describeDamage(backup.content?.damage)) {
      terminal.log('warning', `${nameOf(backup)} has an ${line}`);
    }
  }
  if (judged.length === 0) {
    terminal.log(
      'info',
      recheck
        ? 'there is no backup to validate'
        : 'no backup awaits validation; --recheck reads validated ones again',
    );
  }

  if (!op.isReadOnly) {
    await releaseBackedUp(op.source, await op.repository.records.recent(), options.pgdata, op.log);
  }
  const corrupt = judged.filter(({ status }) => status === 'CORRUPT');
  if (corrupt.length > 0) throw corruptBackups(corrupt);
  if (wal.status === 'rejected') throw wal.reason;
  if (recheck && request.withWal) assertAllReadable(await op.repository.records.recent());
}

/** Reads the backups and the WAL side by side. With a DATE only those backups are asked about. */
async function validate(
  op: Operation,
  {
    select,
    recheck,
    withWal,
  }: Pick<ValidationRequest, 'select' | 'recheck'> & { withWal: boolean },
): Promise<{ judged: BackupRecord[]; wal: PromiseSettledResult<unknown> }> {
  const before = await op.repository.records.recent();
  const reading = withWal ? readWal(op, recheck) : undefined;
  const [backups] = await Promise.allSettled([
    validateBackups(op, { select, recheck, wal: reading, isLoaded: true }),
    reading,
  ]);
  if (backups.status === 'rejected') throw backups.reason;

  // The windows, and so the WAL that counts, depend on which backups are corrupt.
  const haveMoved = backups.value.some(
    ({ id, status }) => (status === 'CORRUPT') !== (before.get(id)?.status === 'CORRUPT'),
  );
  const [wal] = await Promise.allSettled([
    reading?.then((read) => (haveMoved ? validateWal(op, recheck) : reportWal(op, read))),
  ]);
  return { judged: backups.value, wal };
}
