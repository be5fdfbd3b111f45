import type { ColumnType, Generated } from 'kysely';

import type { ArchiverStatus } from '#catalog/archiver-status';
import type { BackupSummary } from '#catalog/backup-summary';
import type { TimelineSummary } from '#catalog/windows';
import type { ErrorReport } from '#common/errors';
import type { Graph, WorkflowKind } from '#workflows/graphs';

import type { StepDto, WorkflowState } from '../workflows/workflow.dto.js';

/** Read as a value, and written as its JSON text. */
type Json<T> = ColumnType<T, string, string>;

export interface Tables {
  tokens: { hash: string; name: string; createdAt: Generated<Date> };
  secrets: { name: string; value: string };
  agents: { name: string; host: string; version: string; lastSeenAt: Date };
  clusters: {
    name: string;
    agent: string;
    pgdata: string;
    labels: Json<Record<string, string>>;
    problem: Json<ErrorReport | null>;
    archiver: Json<ArchiverStatus | null>;
  };
  windows: { cluster: string; timelines: Json<TimelineSummary[]> };
  backups: { cluster: string; id: string; summary: Json<BackupSummary> };
  workflows: {
    id: string;
    /** Orders the history. */
    sequence: Generated<string>;
    kind: WorkflowKind;
    cluster: string;
    agent: string;
    request: Json<object>;
    idempotencyKey: string | null;
    graph: Json<Graph>;
    /** False until the flow is known to be in the queue. */
    enqueued: Generated<boolean>;
    state: WorkflowState;
    steps: Json<StepDto[]>;
    createdAt: Generated<Date>;
    checkedAt: Generated<Date>;
    finishedAt: Date | null;
  };
}
