import { seenNow, unknownFact } from '#catalog/health/evidence';
import { healthOf } from '#catalog/health/judge';
import { DEFAULT_MAX_AGE, ageLimit } from '#catalog/health/limits';
import { recoverableUntilOf } from '#catalog/health/repository-reasons';
import { secondsAtRisk } from '#catalog/stream-status';
import { ERRORS } from '#common/error-codes';
import { explain, hasCode, type PgmusterError } from '#common/errors';
import { formatDuration } from '#common/units';
import { primaryOn } from '#engine/generations/choose';
import {
  localEvidence,
  observeLocalRepository,
  observeLocalServer,
  observeOwnRemoteServer,
} from '#engine/health/local-evidence';
import type { RepositoryObservation } from '#engine/health/observe-repository';
import type { ServerObservation } from '#engine/health/observe-server';
import type { Operation } from '#engine/operation';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';

/** As monitoring plug-ins exit. Whatever is thrown gives 3, for "unknown". */
const EXIT_CODES = { ok: 0, warning: 1, critical: 2 };

type Look =
  | { stored: RepositoryObservation; server: ServerObservation | undefined; problem?: undefined }
  | { stored?: undefined; server?: undefined; problem: PgmusterError };

export async function run(call: CommandCall): Promise<number> {
  const { maxAge = DEFAULT_MAX_AGE, maxWalAge } = call.options;
  const { stored, server, problem } = await look(call);
  const evidence = localEvidence(stored ? seenNow(stored) : unknownFact(problem), server, {
    maxAge: ageLimit(maxAge),
    rpo: maxWalAge,
  });

  const now = Date.now();
  const { status, reasons } = healthOf(evidence, now);
  const lastBackup = stored?.lastBackup ?? null;
  const archiver = server?.isRunning ? server.archiver : null;
  const recoverableUntil = recoverableUntilOf(stored?.timelines ?? [], archiver?.stream);
  const atRisk = secondsAtRisk(recoverableUntil, archiver?.stream, now);
  const ago = (time: string): string => `${formatDuration(now - Date.parse(time))} ago`;
  const headline =
    reasons.length > 0
      ? reasons[0]!.message + (reasons.length > 1 ? `, and ${reasons.length - 1} more` : '')
      : `the last backup began ${ago(lastBackup!.startedAt)}, and a restore reaches ${ago(recoverableUntil!)}` +
        (archiver?.stream ? `; ${atRisk} s of commits could be lost now` : '') +
        (server?.facts.archiving
          ? ''
          : '; the archiver is not judged, for want of a primary on -D');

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

async function look(call: CommandCall): Promise<Look> {
  try {
    const invocation = await Invocation.resolve(
      { ...call.options, password: undefined, noPassword: true },
      call.terminal,
    );
    const systemIdentifier = await primaryOn(invocation.options.pgdata);
    await using op = await invocation.open({ pgdata: undefined, systemIdentifier });
    const server = await lookAtServer(call, invocation, op);
    return { server, stored: await observeLocalRepository(op, server) };
  } catch (thrown) {
    const error = explain(thrown);
    // A mistake in the call says nothing about the backups.
    const isMistake = ERRORS[error.code].exit === ERRORS.INVALID_ARGUMENT.exit;
    if (isMistake || ['WRONG_CLUSTER', 'INTERRUPTED', 'INTERNAL_ERROR'].includes(error.code)) {
      throw error;
    }
    return { problem: error };
  }
}

async function lookAtServer(
  call: CommandCall,
  invocation: Invocation,
  op: Operation,
): Promise<ServerObservation | undefined> {
  const { pgdata, slot, remote } = invocation.options;
  if (remote) return observeOwnRemoteServer(op, await invocation.connection(), slot);
  if (pgdata === undefined) return undefined;
  const connection = await invocation.connection();
  try {
    return await observeLocalServer(op, pgdata, connection, slot);
  } catch (error) {
    if (hasCode(error, 'WRONG_CLUSTER')) throw error;
    // A directory from pg_rman.ini or the environment may be that of another host.
    if (call.options.pgdata !== undefined) {
      throw usageError(
        `the archiver cannot be judged: ${explain(error).message}`,
        'Give the data directory with -D, as a user who can read it.',
      );
    }
    op.log('warning', `the archiver is not judged: ${explain(error).message}`);
    return undefined;
  }
}
