import { REMOTE_PGDATA, hasContent, holdsData } from '#catalog/backup-record';
import { parseTarget } from '#catalog/target-fields';
import { PgmusterError, explain, hasCode } from '#common/errors';
import { freePort } from '#common/ports';
import { programsOfGeneration } from '#engine/generations/programs';
import { holdChain } from '#engine/restore/build/holds';
import { summarizePlan } from '#engine/restore/decide/plan-summary';
import { assertPortIsFree } from '#engine/restore/observe/copy-port';
import { checkRestore, restore } from '#engine/restore/restore';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { runningPostmaster } from '#postgres/server/postmaster';
import { required, restoreSettingsOf } from '#settings/engine-settings';
import { longName } from '#settings/lookup';
import type { Options } from '#settings/table';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { Invocation } from '../invocation.js';
import { describeRestore, describeServer } from '../plan-layout.js';
import { programsFor } from '../programs.js';
import { momentAskedFor, startingBackup, targetFieldsOf } from '../target.js';

export async function run(call: CommandCall): Promise<void> {
  if (call.options.onlyDatabase) assertFitsOnlyDatabase(call.options);
  if (call.options.forgetOld) return (await import('./forget-old.js')).run(call);
  if (call.options.undo) return (await import('./undo.js')).run(call);
  if (call.options.copy && call.options.pgdata === undefined) {
    throw usageError('--copy needs a directory of its own', 'Give a new or empty one with -D.');
  }

  if (call.options.copyPort !== undefined && !call.options.copy) {
    throw usageError('--copy-port is for a copy', 'Give --copy too, and its directory with -D.');
  }

  const { pause, standby, recoveryTargetAction = 'pause' } = call.options;
  if (pause && (standby || recoveryTargetAction !== 'pause')) {
    throw usageError(`--pause does not go with ${standby ? '--standby' : 'another action'}`);
  }

  const invocation = await Invocation.resolve(call.options, call.terminal, {
    decisive: 'target',
    waits: true,
  });
  const { options, terminal } = invocation;
  const pgdata = await destinationOf(invocation);
  const target = parseTarget(targetFieldsOf(options), { needsOffset: false });
  // A limit that was set for the nightly backup must not slow a restore down unasked.
  await using op = await invocation.open({
    maxRate: call.options.maxRate,
    moment: momentAskedFor(target, options),
  });

  const { majorVersion } = op.repository.cluster;
  const isNeeded =
    options.start ||
    options.stop ||
    (options.onlyDatabase && !options.check) ||
    options.pgBin !== undefined;
  const request: RestoreRequest = {
    pgdata,
    target,
    ...restoreSettingsOf(options),
    // The cluster's settings directory is not a copy's.
    ...(options.copy && {
      pgconfPath: undefined,
      copyPort: options.copyPort ?? (await freePort()),
    }),
    pgBin: isNeeded
      ? await programsFor(
          pgdata,
          await programsOfGeneration(op.repository, options.pgBin),
          majorVersion,
        )
      : undefined,
    backupId: await startingBackup(op, options),
  };

  if (options.start && options.copyPort) await assertPortIsFree(pgdata, options.copyPort);

  if (options.onlyDatabase) {
    return await (await import('./only-database.js')).run(op, request, invocation);
  }

  if (options.check) {
    const plan = summarizePlan(await checkRestore(op, request));
    for (const warning of plan.warnings) terminal.log('warning', warning);
    terminal.result(plan, () => describeRestore(plan));
    return;
  }

  // Asked before the cluster is replaced, in case it means a prompt.
  const connection = options.start ? (await invocation.servers())[0] : undefined;
  // It may have had its port from a command line, and its clients expect it there.
  const port = options.stop && !options.copy ? (await runningPostmaster(pgdata))?.port : undefined;
  const replace = options.stop ? (await import('../stop-for-swap.js')).restoreRunning : restore;
  const plan = summarizePlan(await replace(op, request, { startsServer: options.start }));
  const text = (): string => (options.verbose ? describeRestore(plan) : '');

  if (connection) {
    const { actionOf, startAndRecover } = await import('#engine/restore/recover/await-recovery');
    await using _hold = await holdChain(op, plan.chain);
    terminal.log('info', `starting the server, to replay ${plan.wal.segments} WAL segment(s)`);
    const server = await startAndRecover(op, {
      server: { pgdata, pgBin: request.pgBin },
      connection: { ...connection, port },
      action: actionOf(request),
    }).catch(withServerLeftRunning);
    terminal.result({ ...plan, server }, text);
    terminal.log('info', describeServer(server));
    if (server.state === 'paused') terminal.log('notice', `if the data is right, ${RESUME}`);
  } else {
    terminal.result(plan, text);
    terminal.log(
      'info',
      `restore complete: start the server on "${pgdata}" to replay ${plan.wal.segments} WAL segment(s)`,
    );
    if (plan.port !== undefined) terminal.log('info', `the copy will listen on port ${plan.port}`);
    if (pause || (target.point.kind !== 'end' && (target.action ?? 'pause') === 'pause')) {
      terminal.log('notice', `it will pause, read-only, at the target; ${RESUME}`);
    }
  }
  if (plan.wayBack?.possible) {
    terminal.log(
      'notice',
      '"pgmuster restore --undo" puts the old cluster back, until the next validated backup or --forget-old',
    );
  }
}

/** The usual hints say to try again, which a server that runs would refuse. */
function withServerLeftRunning(thrown: unknown): never {
  const error = explain(thrown);
  if (!hasCode(error, 'INTERRUPTED', 'CONNECTION_FAILED')) throw thrown;
  throw error.amended({
    hint: `The restore itself is complete; if no server runs there, start it. The server goes on to the target, but its landing has not been checked. If it pauses there, look at the data; ${RESUME}. To restore again, stop it first.${error.code === 'CONNECTION_FAILED' ? ` ${error.hint}` : ''}`,
  });
}

function assertFitsOnlyDatabase(options: Options): void {
  const pauses = (options.recoveryTargetAction ?? 'promote') !== 'promote';
  const misfit = (
    ['undo', 'forgetOld', 'stop', 'pause', 'standby', 'delta', 'tablespaceMapping'] as const
  ).find((name) => options[name]);
  if (!misfit && !pauses) return;
  throw usageError(
    `--only-database does not go with --${longName(misfit ?? 'recoveryTargetAction')}`,
    'It makes a new cluster in an empty directory, with its tablespaces inside, and opens it at the target.',
  );
}

const RESUME = '"SELECT pg_wal_replay_resume()" then opens it';

/** Whoever has only the repository may not know where the cluster lay. */
async function destinationOf(invocation: Invocation): Promise<string> {
  try {
    return required(invocation.options, 'pgdata');
  } catch (thrown) {
    const { code, message, facts, hint } = explain(thrown);
    const source = await newestSource(invocation).catch(() => undefined);
    if (source === undefined) throw thrown;
    throw new PgmusterError(code, message, {
      facts,
      hint: `${hint} The newest backup is of ${source}.`,
    });
  }
}

async function newestSource(invocation: Invocation): Promise<string | undefined> {
  await using op = await invocation.open();
  const { backups } = await op.repository.records.load();
  const source = backups.filter(hasContent).find(holdsData)?.content.source;
  const { majorVersion } = op.repository.cluster;
  if (source?.pgdata === REMOTE_PGDATA) return `PostgreSQL ${majorVersion} at ${source.host}`;
  return source && `PostgreSQL ${majorVersion} in "${source.pgdata}" on ${source.host}`;
}
