import type { ColumnType, Generated } from 'kysely';

import type { BackupMode, BackupStatus } from '#catalog/backup-record';
import type { Selector } from '#common/selector';
import type { WorkflowKind } from '#workflows/workflows';

/** `no target`: the cluster's policy sets no RPO. */
export const RPO_STATES = ['met', 'missed', 'unknown', 'no target'] as const;
export type RpoState = (typeof RPO_STATES)[number];

/** How a cluster stood against its RPO, from one look to a later one. */
export interface Span {
  readonly state: RpoState;
  /** The target, as the policy writes it. */
  readonly rpo: string | null;
  /** Why it is unknown, or why nothing could be restored. */
  readonly reason: string | null;
  /** Of a miss: the greatest age that the newest recoverable point has reached. */
  readonly worstSeconds: number | null;
  readonly since: Date;
  readonly until: Date;
}

/** The chronicle is what the API keeps for reports. It outlasts workflows, backups and clusters. */
export interface ChronicleTables {
  /** Each cluster that has been seen, with its last labels and the span that is still growing. */
  chronicleClusters: Span & { cluster: string; labels: ColumnType<Selector, string, string> };
  /** The spans that have ended. */
  chronicleSpans: Span & { sequence: Generated<string>; cluster: string };
  chronicleBackups: {
    sequence: Generated<string>;
    cluster: string;
    id: string;
    mode: BackupMode;
    /** The last before its deletion, if the API has seen one. */
    status: BackupStatus;
    startedAt: Date;
    endedAt: Date | null;
    storedBytes: number;
    problem: string | null;
    isDeleted: boolean;
  };
  /** Each ended run of a drill, a restore, a rescue or a revert, and each failed one of a backup. */
  chronicleRuns: {
    sequence: Generated<string>;
    workflowId: string;
    run: number;
    cluster: string;
    kind: WorkflowKind;
    title: string;
    state: 'succeeded' | 'failed' | 'cancelled';
    startedBy: string;
    agent: string | null;
    startedAt: Date;
    finishedAt: Date;
    /** The mode of a backup, or what a restore aimed at. */
    subject: string | null;
    backupId: string | null;
    recoverySeconds: number | null;
    problem: string | null;
  };
  /** The last measurement of each day, in UTC. */
  chronicleUsage: {
    sequence: Generated<string>;
    cluster: string;
    /** Empty for the cluster's own repository. */
    mirror: string;
    /** As 2026-03-04. */
    day: string;
    measuredAt: Date;
    backupBytes: number;
    walBytes: number;
    otherBytes: number;
  };
}
