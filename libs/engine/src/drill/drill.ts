import type { LandingSummary, RestoreSummary } from '#catalog/restore-summary';
import { SECOND } from '#common/units';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { assertPgCtlVersion } from '#postgres/server/pg-ctl';
import type { RecoveryTarget } from '#postgres/wal/recovery-target';

import type { Operation } from '../operation.js';
import { holdChain } from '../restore/build/holds.js';
import { summarizePlan } from '../restore/decide/plan-summary.js';
import type { RestorePlan } from '../restore/decide/plan.js';
import { refuseDestination } from '../restore/observe/destination-guards.js';
import { startAndRecover } from '../restore/recover/await-recovery.js';
import type { RestoreRequest } from '../restore/restore-request.js';
import { checkRestore, restore } from '../restore/restore.js';
import { runChecks, type CheckReport, type SqlCheck } from './checks.js';
import { DRILL_PORT, isolate, privateSocket, superuserAt } from './isolation.js';
import { clearDrill } from './scratch.js';

/** Where a drill runs, and what it checks. */
export interface DrillSite {
  readonly pgdata: string;
  readonly pgBin: string | undefined;
  /** A role and a database of the cluster. */
  readonly login: Pick<ConnectionSettings, 'username' | 'dbname'>;
  readonly checks: readonly SqlCheck[];
}

export interface DrillGoal {
  readonly target: RecoveryTarget;
  readonly backupId?: string;
}

export interface DrillResult extends CheckReport {
  readonly plan: RestoreSummary;
  readonly landing?: LandingSummary;
  readonly restoreSeconds: number;
  readonly replaySeconds: number;
  /** From the start of the restore until the server took writes. */
  readonly recoverySeconds: number;
}

/** Restores a copy, starts it in isolation, checks it and removes it. */
export async function drill(op: Operation, site: DrillSite, goal: DrillGoal): Promise<DrillResult> {
  try {
    const restored = await restoreForDrill(op, site, goal);
    const times = await startDrill(op, site, restored);
    return { ...restored, ...times, ...(await checkDrill(op, site)) };
  } finally {
    await clearDrill(site.pgdata);
  }
}

function assertContained({ tablespaces }: RestorePlan): void {
  const location = tablespaces.find(({ oid }) => oid === null)?.location;
  if (location === undefined) return;
  throw refuseDestination(
    `replaying CREATE TABLESPACE would write to "${location}", outside the drill`,
    { location },
    'Take a backup, and drill again.',
  );
}

function drillRequest(
  { pgdata, pgBin }: DrillSite,
  { target, backupId }: DrillGoal,
): RestoreRequest {
  return {
    pgdata,
    pgBin,
    target: { ...target, action: 'promote' },
    backupId,
    copyPort: DRILL_PORT,
  };
}

export async function planDrill(
  op: Operation,
  site: DrillSite,
  goal: DrillGoal,
): Promise<RestoreSummary> {
  await assertPgCtlVersion(site, op.repository.cluster.majorVersion);
  const plan = await checkRestore(op, drillRequest(site, goal));
  assertContained(plan);
  return summarizePlan(plan);
}

export async function restoreForDrill(
  op: Operation,
  site: DrillSite,
  goal: DrillGoal,
): Promise<Pick<DrillResult, 'plan' | 'restoreSeconds'>> {
  await clearDrill(site.pgdata);
  await assertPgCtlVersion(site, op.repository.cluster.majorVersion);

  const start = performance.now();
  const plan = summarizePlan(
    await restore(op, drillRequest(site, goal), { approve: assertContained }),
  );
  await isolate(site.pgdata);
  return { plan, restoreSeconds: secondsSince(start) };
}

export async function startDrill(
  op: Operation,
  site: DrillSite,
  {
    restoreSeconds,
    plan,
  }: { restoreSeconds: number; plan: { chain: ReadonlyArray<{ id: string }> } },
): Promise<Pick<DrillResult, 'replaySeconds' | 'recoverySeconds' | 'landing'>> {
  await using _hold = await holdChain(op, plan.chain);
  await using socket = await privateSocket(site.pgdata);
  const start = performance.now();
  const connection = { ...socket.address, username: site.login.username, dbname: 'postgres' };
  const { landing } = await startAndRecover(op, { server: site, connection, action: 'promote' });

  const replaySeconds = secondsSince(start);
  const recoverySeconds = Number((restoreSeconds + replaySeconds).toFixed(3));
  op.log(
    'info',
    `recovered in ${recoverySeconds.toFixed(1)} s, of which replay took ${replaySeconds.toFixed(1)} s`,
  );
  return { replaySeconds, recoverySeconds, landing };
}

export async function checkDrill(op: Operation, site: DrillSite): Promise<CheckReport> {
  await using socket = await privateSocket(site.pgdata);
  return await runChecks(op, await superuserAt(op, socket.address, site.login), site.checks);
}

function secondsSince(start: number): number {
  return Math.round(performance.now() - start) / SECOND;
}
