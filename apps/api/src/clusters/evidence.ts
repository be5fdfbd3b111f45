import type { ArchiverStatus } from '#catalog/archiver-status';
import type { BackupSummary } from '#catalog/backup-summary';
import {
  olderBy,
  unknownFact,
  type Evidence,
  type FailedWorkflow,
  type FleetFacts,
  type Member,
  type RepositoryFindings,
} from '#catalog/health/evidence';
import type { MirrorLag } from '#catalog/mirror-status';
import type { TimelineSummary } from '#catalog/windows';
import type { ErrorReport } from '#common/errors';
import { SECOND } from '#common/units';

import { deadlineOf, hasBackupSchedule, maxAgeOf } from '../policies/deadlines.js';
import type { PolicyDto } from '../policies/policy.dto.js';
import { errorOf } from '../workflows/step-state.js';
import type { StepDto } from '../workflows/workflow.dto.js';

/** A workflow that has succeeded or failed. Times here are in milliseconds since 1970, by the API's clock. */
export interface Run {
  readonly id: string;
  readonly state: 'succeeded' | 'failed';
  /** Of one that was retried, when that was asked for. */
  readonly createdAt: number;
  readonly finishedAt: number;
  /** Of a drill or a failure. */
  readonly steps: StepDto[] | null;
  readonly mirror: string | null;
}

export interface StoredMember extends Omit<Member, 'name' | 'archiver'> {
  readonly name: string;
  readonly archiver: ArchiverStatus | null;
  /** When its last heartbeat came. */
  readonly seenAt: number;
}

/** What the API's database holds on a cluster. Its workflows are those of its present repository. */
export interface StoredCluster {
  readonly name: string;
  /** The member that runs its workflows. */
  readonly agent: string;
  readonly members: readonly StoredMember[];
  readonly problem: ErrorReport | null;
  readonly lastBackup: BackupSummary | null;
  readonly timelines: TimelineSummary[];
  readonly corrupt: number;
  readonly findings: RepositoryFindings | null;
  /** When the repository was last seen to be so. */
  readonly catalogSeenAt: number | null;
  readonly firstSeenAt: number | null;
  /** The last FULL or INCR, the last ARCH, and the last drill of the repository and of each mirror. */
  readonly backup: Run | null;
  readonly archive: Run | null;
  readonly drill: Run | null;
  readonly mirrorDrills: readonly Run[] | null;
}

export interface Surroundings {
  readonly policy: PolicyDto | undefined;
  /** When the policy got its present drill schedule. */
  readonly drillsScheduledAt: number | undefined;
  readonly mirrors: readonly MirrorLag[];
  readonly undelivered: FleetFacts['undelivered'];
  readonly copies: FleetFacts['copies'];
}

const NOT_READ = unknownFact({
  message: 'the repository has not been read yet',
  hint: "If this stays, check its mount or its bucket from the agent's host.",
});

const AGENT_TOO_OLD = unknownFact({
  message: 'the agent is too old to say whether the server archives, and the backups are whole',
  hint: 'Upgrade pgmuster on that host.',
});

/** The judge's record of a cluster in the fleet. */
export function evidenceOf(cluster: StoredCluster, around: Surroundings, now: number): Evidence {
  const { name, agent, problem, lastBackup, findings, catalogSeenAt } = cluster;
  const { policy, mirrors, undelivered } = around;
  const secondsSince = (time: number): number => Math.max(0, now - time) / SECOND;

  const members = cluster.members
    .toSorted((a, b) => Number(b.name === agent) - Number(a.name === agent))
    .map((member) => ({
      ...member,
      server:
        member.role === 'none'
          ? null
          : olderBy(member.server ?? AGENT_TOO_OLD, secondsSince(member.seenAt)),
    }));
  const lastRun = lastBackup && {
    at: startOf(lastBackup),
    takes: Math.max(
      (findings?.fullSeconds ?? 0) * SECOND,
      Date.parse(lastBackup.endedAt ?? lastBackup.startedAt) - Date.parse(lastBackup.startedAt),
    ),
  };
  const failedDrill = latestFailure([
    cluster.drill,
    ...(cluster.mirrorDrills ?? []).filter((run) => mirrors.some((one) => one.name === run.mirror)),
  ]);

  return {
    repository: problem
      ? unknownFact(problem)
      : catalogSeenAt === null
        ? NOT_READ
        : { value: cluster, ageSeconds: secondsSince(catalogSeenAt) },
    members,
    maxAge: maxAgeOf(policy, name, lastRun ?? undefined),
    rpo: policy?.rpo,
    fleet: {
      cluster: name,
      hasSchedule: hasBackupSchedule(policy),
      failedBackup: standingFailure(cluster, now),
      failedDrill,
      drillDueAt: drillDeadline(cluster, around),
      undelivered,
      mirrors,
      copies: around.copies,
    },
  };
}

function startOf(backup: BackupSummary): number {
  return Date.parse((backup.combinedFrom ?? backup).startedAt);
}

function latestFailure(runs: ReadonlyArray<Run | null>): FleetFacts['failedDrill'] {
  const [run] = runs
    .filter((one) => one?.state === 'failed')
    .sort((a, b) => b!.finishedAt - a!.finishedAt);
  const error = run && errorOf(run.steps!);
  return error ? { id: run.id, error, mirror: run.mirror } : null;
}

/**
 * A failure stands until a later FULL or INCR is validated, whoever has started it. That of an ARCH
 * also ends with the next good ARCH, which however says nothing of the backups that copy data.
 */
function standingFailure(
  { backup, archive, lastBackup }: StoredCluster,
  now: number,
): FailedWorkflow | null {
  const mendedAt = Math.max(
    backup?.state === 'succeeded' ? backup.finishedAt : 0,
    lastBackup && startOf(lastBackup) <= now ? startOf(lastBackup) : 0,
  );
  return latestFailure([backup, archive].filter((run) => run && run.finishedAt > mendedAt));
}

function drillDeadline(
  { name, drill, firstSeenAt, lastBackup }: StoredCluster,
  { policy, drillsScheduledAt }: Surroundings,
): number | null {
  if (drillsScheduledAt === undefined || !lastBackup) return null;
  return deadlineOf(policy, name, ['drill'], {
    at: Math.max(drillsScheduledAt, firstSeenAt ?? 0, drill?.finishedAt ?? 0),
    takes: drill ? drill.finishedAt - drill.createdAt : 0,
  });
}
