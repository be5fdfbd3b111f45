import { type BackupRecord, nameOf } from '#catalog/backup-record';
import { summarize } from '#catalog/backup-summary';
import type { Catalog } from '#catalog/catalog';
import { describeDamage } from '#catalog/page-damage';
import { mendFromMirrors } from '#engine/mirror/mend';
import { inEachGeneration, type Operation } from '#engine/operation';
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
    const catalogs = await inEachGeneration(op, ({ repository }) => repository.records.load());
    const due = catalogs
      .flatMap(({ backups }) => backups)
      .filter((backup) => select(backup) && awaitsValidation(backup, recheck));
    terminal.result(due.map(summarize), () =>
      due.map((backup) => `would validate ${nameOf(backup)}`).join('\n'),
    );
    return;
  }

  const request = { select, recheck, withWal: call.operands.length === 0 };
  const outcomes = await inEachGeneration(op, (one) =>
    validateAndMend(one, request, invocation.mirrors),
  );

  const judged = outcomes.flatMap((outcome) => outcome.judged);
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
  for (const { wal } of outcomes) if (wal.status === 'rejected') throw wal.reason;
  if (recheck && request.withWal) {
    for (const { catalog } of outcomes) assertAllReadable(await catalog());
  }
}

type Request = Pick<ValidationRequest, 'select' | 'recheck'> & { withWal: boolean };

interface Outcome {
  readonly judged: BackupRecord[];
  readonly wal: PromiseSettledResult<unknown>;
}

/** In one generation. */
async function validateAndMend(
  op: Operation,
  request: Request,
  mirrors: readonly string[],
): Promise<Outcome & { catalog: () => Promise<Catalog> }> {
  const { records } = op.repository;
  const catalog = (): Promise<Catalog> => records.recent();
  if (request.recheck) op.pool.warmUp();
  if (request.recheck) op.repository.distrustCaches();
  if (!op.isReadOnly) await settleInterrupted(op);

  const outcome = await validate(op, request);
  if ((await mendFromMirrors(op, mirrors)).length === 0) return { ...outcome, catalog };

  const corrupt = (await records.load()).backups.filter(({ status }) => status === 'CORRUPT');
  const again = await validate(op, {
    ...request,
    recheck: true,
    select: ({ id }) => corrupt.some((one) => one.id === id),
  });
  const judged = new Map([...outcome.judged, ...again.judged].map((backup) => [backup.id, backup]));
  return { ...again, judged: [...judged.values()], catalog };
}

/** Reads the backups and the WAL side by side. With a DATE only those backups are asked about. */
async function validate(op: Operation, { select, recheck, withWal }: Request): Promise<Outcome> {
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
