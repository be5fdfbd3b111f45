import { healthOf, recoverableUntilOf, type Vitals } from '#catalog/health/judge';
import { secondsAtRisk } from '#catalog/stream-status';
import { ERRORS } from '#common/error-codes';
import { explain, hasCode } from '#common/errors';
import { formatDuration } from '#common/units';
import { archiverVitals, repositoryVitals } from '#engine/check/vitals';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';

/** As monitoring plug-ins exit. Whatever is thrown gives 3, for "unknown". */
const EXIT_CODES = { ok: 0, warning: 1, critical: 2 };

const DEFAULT_MAX_AGE = '26h';

export async function run(call: CommandCall): Promise<number> {
  const { maxAge = DEFAULT_MAX_AGE, maxWalAge } = call.options;
  const vitals: Vitals = {
    agents: [],
    problem: null,
    lastBackup: null,
    archiver: null,
    timelines: [],
    recoverableUntil: null,
    corrupt: 0,
    drillError: null,
    backupError: null,
    maxAge,
    rpo: maxWalAge,
    ...(await look(call)),
  };

  const now = Date.now();
  const { status, reasons } = healthOf(vitals, now);
  const { lastBackup, recoverableUntil, archiver } = vitals;
  const atRisk = secondsAtRisk(recoverableUntil, archiver?.stream, now);
  const ago = (time: string): string => `${formatDuration(now - Date.parse(time))} ago`;
  const headline =
    reasons.length > 0
      ? reasons[0]!.message + (reasons.length > 1 ? `, and ${reasons.length - 1} more` : '')
      : `the last backup began ${ago(lastBackup!.startedAt)}, and a restore reaches ${ago(recoverableUntil!)}` +
        (archiver?.stream ? `; ${atRisk} s of commits could be lost now` : '') +
        (archiver ? '' : '; the archiver is not judged, for want of a running server on -D');

  call.terminal.result(
    { status, reasons, lastBackup, recoverableUntil, secondsAtRisk: atRisk, archiver },
    () =>
      [
        `${status.toUpperCase()}: ${headline}`,
        ...reasons.map(
          ({ severity, code, message, hint }) => `${severity} ${code}: ${message}. ${hint}`,
        ),
      ]
        .map((line) => line.replace(/\p{Cc}/gu, ' '))
        .join('\n'),
  );
  return EXIT_CODES[status];
}

async function look(call: CommandCall): Promise<Partial<Vitals>> {
  try {
    const invocation = await Invocation.resolve(
      { ...call.options, password: undefined, noPassword: true },
      call.terminal,
    );
    await using op = await invocation.open();
    const stored = await repositoryVitals(op);

    const { pgdata } = invocation.options;
    if (pgdata === undefined) return stored;
    const archiver = await archiverVitals(
      op,
      pgdata,
      await invocation.connection(),
      invocation.options.slot,
    ).catch((error: unknown) => {
      if (hasCode(error, 'WRONG_CLUSTER')) throw error;
      // A directory from pg_rman.ini or the environment may be that of another host.
      if (call.options.pgdata !== undefined) {
        throw usageError(
          `the archiver cannot be judged: ${explain(error).message}`,
          'Give the data directory with -D, as a user who can read it.',
        );
      }
      op.log('warning', `the archiver is not judged: ${explain(error).message}`);
      return null;
    });
    return {
      ...stored,
      archiver,
      recoverableUntil: recoverableUntilOf(stored.timelines, archiver?.stream),
    };
  } catch (thrown) {
    const error = explain(thrown);
    // A mistake in the call says nothing about the backups.
    const isMistake = ERRORS[error.code].exit === ERRORS.INVALID_ARGUMENT.exit;
    if (isMistake || ['WRONG_CLUSTER', 'INTERRUPTED', 'INTERNAL_ERROR'].includes(error.code)) {
      throw error;
    }
    return { problem: error.toReport() };
  }
}
