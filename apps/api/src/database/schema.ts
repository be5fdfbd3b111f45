import type { Reads } from '#catalog/formats';
import type { KeptShortage } from '#catalog/kept-room';
import type { MirrorStatus } from '#catalog/mirror-status';
import type { ColumnType, Generated, Selectable } from 'kysely';

import type { ArchiverStatus } from '#catalog/archiver-status';
import type { BackupSummary } from '#catalog/backup-summary';
import type { Fact, RepositoryFindings, ServerFacts } from '#catalog/health/evidence';
import type { BackupFrom, PatroniStatus, StandbyStatus } from '#catalog/membership';
import type { RemoteStatus } from '#catalog/remote-status';
import type { TimelineSummary } from '#catalog/windows';
import type { ErrorReport } from '#common/errors';
import type { Selector } from '#common/selector';
import type { CopySite } from '#workflows/copy-site';
import type { DirectoryStatus } from '#workflows/directory-status';
import type { Graph } from '#workflows/graphs';
import type { Copy, ServerRole } from '#workflows/reports';
import type { Task, WorkflowKind } from '#workflows/workflows';

import type { Role } from '../auth/caller.js';
import type { Person } from '../auth/person.js';
import type { ChronicleTables } from '../chronicle/tables.js';
import type { LabelChanges } from '../labels/label-changes.js';
import type { PolicySpecDto } from '../policies/policy.dto.js';
import type { WebhookFormat } from '../webhooks/address.js';
import type { WebhookEvent } from '../webhooks/event.js';
import type { LogLineDto, StepDto, WorkflowState } from '../workflows/workflow.dto.js';

/** Read as a value, and written as its JSON text. */
type Json<T> = ColumnType<T, string, string>;

export interface Tables extends ChronicleTables {
  secrets: { name: string; value: string };
  tokens: {
    hash: string;
    name: string;
    role: Role;
    selector: Json<Selector>;
    createdAt: Generated<Date>;
    revokedAt: Date | null;
  };
  /** Each is a token's or a person's. */
  sessions: {
    hash: string;
    tokenHash: string | null;
    person: ColumnType<Person | null, string | undefined, never>;
    /** The group that the person has chosen to act as. */
    chosenGroup: string | null;
    expiresAt: Date;
  };
  /** The sign-on provider's groups that have a role. */
  groups: { name: string; role: Role; selector: Json<Selector> };
  audit: {
    sequence: Generated<string>;
    at: Generated<Date>;
    actor: string;
    address: string;
    method: string;
    path: string;
    body: Json<object>;
    status: number | null;
  };

  agents: {
    name: string;
    host: string;
    version: string;
    /** Null from an agent up to 0.2.0. */
    reads: Json<Reads> | null;
    lastSeenAt: Date;
    signed: boolean;
    /** Those in its file that belong to other agents. */
    refusedClusters: string[];
    /** Of its last signed heartbeat, by its own clock. */
    sentAt: number | null;
    /** How many seconds its clock was ahead of the API's at that heartbeat. */
    clockAhead: number | null;
  };
  /** The agents that have joined with an invitation. Only reports with their key count as theirs. */
  enrolments: {
    name: string;
    publicKey: string;
    /** If the invitation and the agent's file both set a label, the invitation's value is used. */
    labels: Json<Selector>;
    /** Those that it may serve beside other agents. */
    clusters: string[];
    hasQueueUser: boolean;
  };
  invites: {
    id: Generated<string>;
    hash: string;
    createdBy: string;
    agent: string | null;
    cluster: string | null;
    labels: Json<Selector>;
    expiresAt: Date;
    usedBy: string | null;
    usedAt: Date | null;
  };
  /** A row for each agent that serves a cluster. */
  clusters: {
    name: string;
    agent: string;
    pgdata: string | null;
    role: ServerRole;
    timeline: string | null;
    /** Those that count: the given ones with the cluster's `labelChanges`. */
    labels: Json<Selector>;
    /** By the agent's file and its invitation. */
    givenLabels: Json<Selector>;
    problem: Json<ErrorReport | null>;
    archiver: Json<ArchiverStatus | null>;
    standby: Json<StandbyStatus | null>;
    patroni: Json<PatroniStatus | null>;
    copies: Json<Copy[] | null>;
    copySite: Json<CopySite | null>;
    mirrors: Json<MirrorStatus[] | null>;
    keptShortage: Json<KeptShortage | null>;
    directories: Json<DirectoryStatus[] | null>;
    remote: Json<RemoteStatus | null>;
    /** Its age is counted back from the agent's last heartbeat. */
    server: Json<Fact<ServerFacts> | null>;
    /** When the repository was last seen to be as this agent's last catalog report has it. */
    catalogSeenAt: Date | null;
    /** Of backups and WAL, as measured. */
    storedBytes: number | null;
  };
  /** They outlast the cluster's agents, so that a host which replaces a lost one has the same policy. */
  labelChanges: { cluster: string; changes: Json<LabelChanges> };
  /** One ends when its cluster leaves the fleet, so that a new cluster of that name is watched. */
  retirements: { cluster: string; retiredAt: Generated<Date>; retiredBy: string; note: string };
  /** Each agent's last catalog report. */
  reported: {
    agent: string;
    cluster: string;
    /** Null when a report before it was lost, or the whole catalog is wanted again. */
    digest: string | null;
    /** False when it was of another repository than the cluster's, and so was not used. */
    isListed: boolean;
    at: Date;
  };
  /** Since when a cluster's name has stood for its present repository. */
  repositories: {
    cluster: string;
    firstSeenAt: Generated<Date>;
    /** Drills and backups that ended before this were of another repository. */
    replacedAt: Date | null;
  };
  catalogs: {
    cluster: string;
    /** The one whose report gave the timelines and the findings. */
    agent: string | null;
    findings: Json<RepositoryFindings | null>;
    timelines: Json<TimelineSummary[]>;
    lastBackup: Json<BackupSummary | null>;
    storedBytes: number;
    corrupt: number;
  };
  backups: {
    /** Places it in a part of the server's own backup. */
    sequence: Generated<string>;
    cluster: string;
    id: string;
    mode: string;
    status: string;
    storedBytes: number;
    summary: Json<BackupSummary>;
  };

  workflows: {
    id: string;
    /** Orders the history. */
    sequence: Generated<string>;
    parentId: string | null;
    kind: WorkflowKind;
    /** The schedule that must not start while this is open. */
    task: Task | null;
    /** Both are null for a fleet backup. */
    cluster: string | null;
    agent: string | null;
    /** The cluster's, or a fleet backup's selector. They say which tokens see it. */
    labels: Json<Selector>;
    startedBy: string;
    request: Json<object>;
    idempotencyKey: string | null;
    graph: Json<Graph>;
    /** Null when there was no agent to choose. */
    posting: ColumnType<Posting | null, string | null | undefined, string | null>;
    run: Generated<number>;
    /** Keeps an older reading of the jobs from overwriting a newer one. */
    revision: Generated<number>;
    /** The workflow counts against the limits on concurrent work. */
    limited: boolean;
    /** False while it waits for room under those limits. */
    admitted: boolean;
    /** False until the flow is known to be in the queue. */
    enqueued: Generated<boolean>;
    /** Why it is to end early. */
    stop: ColumnType<ErrorReport | null, never, string | null>;
    state: WorkflowState;
    /** The state that it gets when it is closed. */
    outcome: WorkflowState | null;
    steps: Json<StepDto[]>;
    createdAt: Generated<Date>;
    checkedAt: Generated<Date>;
    finishedAt: Date | null;
    /** When its last retry was asked for. */
    retriedAt: Date | null;
    /** How long it has lain ended before its retries. Null if an earlier version retried it. */
    idleSeconds: Generated<number | null>;
    /** The last run that has been copied into the chronicle. */
    chronicledRun: Generated<number>;
  };
  workflowLogs: {
    sequence: Generated<string>;
    workflowId: string;
    line: Json<Omit<LogLineDto, 'id'>>;
  };

  limits: { fleet: number | null; perHost: number | null };
  policies: { name: string; spec: Json<PolicySpecDto> };
  schedules: {
    policy: string;
    task: Task;
    cron: string;
    timezone: string;
    firedAt: Date;
    createdAt: Generated<Date>;
  };
  /** At most one run of a task waits for each cluster, however many were missed. */
  dueRuns: { cluster: string; task: Task; policy: string; tick: Date; notBefore: Date };

  /** A row for each cluster and one for the server, with the reasons of ill health that the webhooks were last told. */
  alerts: { cluster: string; codes: string; labels: Json<Selector> };
  webhooks: {
    name: string;
    url: string;
    format: WebhookFormat;
    secret: string;
    lastError: string | null;
    selector: Json<Selector>;
    /** The clusters whose trouble it has been told of, and not yet its end. */
    openAlerts: string[];
  };
  deliveries: {
    sequence: Generated<string>;
    webhook: string;
    id: Generated<string>;
    event: Json<WebhookEvent>;
    attempts: Generated<number>;
    createdAt: Generated<Date>;
    nextAt: Generated<Date>;
    /** It has failed for a day, and no longer holds up the events behind it. */
    isParked: Generated<boolean>;
    /** Why its last attempt failed. */
    error: string | null;
  };
  /** The latest deliveries of each webhook that have ended. Each keeps its `sequence`. */
  pastDeliveries: {
    webhook: string;
    sequence: Generated<string>;
    id: string;
    event: Json<WebhookEvent>;
    attempts: number;
    error: string | null;
    state: 'sent' | 'dropped' | 'failed';
    endedAt: Generated<Date>;
  };

  /** One row: what the server knows of its backup of itself. */
  selfBackup: {
    /** Of this database, whichever API instances use it. A recovery makes a new one. */
    serverId: string;
    /** The ids of the servers whose place it has taken by recoveries. */
    predecessors: string[];
    recoveredAt: Date | null;
    /** Where it knows that there are copies, having written or recovered one. */
    address: string | null;
    /** These two are of the last copy that it is known to have written. */
    copyNumber: number;
    copyId: string | null;
    /** The ids of later copies, which it may or may not have written. */
    attempts: string[];
    /** Of the watched columns, as the last copy has them. */
    digest: string | null;
    savedAt: Date | null;
    /** When the backup was last found to be current. */
    checkedAt: Date | null;
    error: ColumnType<ErrorReport | null, never, string | null>;
  };
  /** Triggers note here which parts of the history have changed since the last copy. */
  unsavedParts: { id: Generated<string>; tableName: string; part: string };
}

/** How a workflow came to its agent. */
export interface Posting {
  /** Unset for a workflow that stays on its agent. */
  readonly from?: BackupFrom;
  /** The cluster's primary at the time, as its agent's name and its timeline. */
  readonly primary?: string;
  readonly moves: number;
  readonly reason: string | null;
}

export type WorkflowRow = Selectable<Tables['workflows']>;
export type WebhookRow = Selectable<Tables['webhooks']>;
export type SelfBackupRow = Selectable<Tables['selfBackup']>;
