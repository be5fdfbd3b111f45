import type { KeyObject } from 'node:crypto';

import { MirrorStatusSchema } from '#catalog/mirror-status';
import type { JobsOptions, Queue } from 'bullmq';
import * as v from 'valibot';

import { ArchiverStatusSchema } from '#catalog/archiver-status';
import { BackupSummarySchema } from '#catalog/backup-summary';
import { ReadsSchema } from '#catalog/formats';
import { RepositoryFindingsSchema, ServerFactSchema } from '#catalog/health/evidence';
import { KeptShortageSchema } from '#catalog/kept-room';
import { PatroniStatusSchema, StandbyStatusSchema } from '#catalog/membership';
import { RemoteStatusSchema } from '#catalog/remote-status';
import { MeasuredSpaceSchema } from '#catalog/space';
import { TimelineSummarySchema } from '#catalog/windows';
import { SECOND } from '#common/units';

import { CopySiteSchema } from './copy-site.js';
import { DirectoryStatusSchema } from './directory-status.js';
import { ErrorReportSchema } from './failure.js';
import { NAME_PATTERN } from './names.js';
import { isSignedBy, signText } from './signing.js';

export const HEARTBEAT_INTERVAL = 5 * SECOND;

const Name = v.pipe(v.string(), v.regex(NAME_PATTERN));

const WorkflowId = v.pipe(v.string(), v.uuid());

/** An agent with neither a data directory nor `remote` for a cluster only restores and drills it. */
export const SERVER_ROLES = ['primary', 'standby', 'stopped', 'none'] as const;
export type ServerRole = (typeof SERVER_ROLES)[number];

/** A copy that a restore has made on an agent's host. Its id is that workflow's. */
export const CopySchema = v.object({
  id: WorkflowId,
  pgdata: v.string(),
  port: v.number(),
  /** As it was restored. */
  bytes: v.number(),
  target: v.string(),
  createdAt: v.pipe(v.string(), v.isoTimestamp()),
  running: v.boolean(),
});
export type Copy = v.InferOutput<typeof CopySchema>;

const Heartbeat = v.object({
  kind: v.literal('heartbeat'),
  agent: Name,
  host: v.string(),
  version: v.string(),
  /** The agent's clock, in milliseconds since 1970. An agent up to 0.2.0 does not say. */
  clock: v.optional(v.number()),
  /** The formats and features of repositories that it can open. An agent up to 0.2.0 does not say. */
  reads: v.optional(ReadsSchema),
  clusters: v.array(
    v.object({
      name: Name,
      pgdata: v.nullable(v.string()),
      role: v.picklist(SERVER_ROLES),
      timeline: v.nullable(v.number()),
      labels: v.record(v.string(), v.string()),
      /** Why the agent cannot read the cluster's repository. */
      problem: v.nullable(ErrorReportSchema),
      archiver: v.nullable(ArchiverStatusSchema),
      // An agent of the first release sends none of these.
      standby: v.nullish(StandbyStatusSchema),
      patroni: v.nullish(PatroniStatusSchema),
      copies: v.nullish(v.array(CopySchema)),
      mirrors: v.nullish(v.array(MirrorStatusSchema)),
      keptShortage: v.nullish(KeptShortageSchema),
      // An agent up to 0.2.0 sends none of these.
      server: v.nullish(ServerFactSchema),
      /** How long ago the repository was last seen to be as `digest` says. */
      catalogAgeSeconds: v.nullish(v.number()),
      storedBytes: v.nullish(v.number()),
      space: v.nullish(v.array(MeasuredSpaceSchema)),
      copySite: v.nullish(CopySiteSchema),
      directories: v.nullish(v.array(DirectoryStatusSchema)),
      /** Set by a backup host, whose `role` is that of the server that it backs up. */
      remote: v.nullish(RemoteStatusSchema),
      /** Of the catalog as last reported. An API that has another asks for the whole of it. */
      digest: v.nullable(v.string()),
    }),
  ),
});

const CatalogChange = v.object({
  cluster: Name,
  /** The digest of the report that this one builds on. Null when `backups` are all there are. */
  base: v.nullable(v.string()),
  digest: v.string(),
  backups: v.array(BackupSummarySchema),
  removed: v.array(v.string()),
  timelines: v.array(TimelineSummarySchema),
  /** An agent up to 0.2.0 sends none. */
  findings: v.optional(RepositoryFindingsSchema),
});

const LogLine = v.object({
  workflowId: WorkflowId,
  step: v.string(),
  at: v.pipe(v.string(), v.isoTimestamp()),
  level: v.string(),
  message: v.string(),
});

/** What reaches the API through the report queue, in order. */
export const ReportSchema = v.variant('kind', [
  Heartbeat,
  v.object({
    kind: v.literal('activity'),
    agent: Name,
    catalogs: v.array(CatalogChange),
    logs: v.array(LogLine),
    /** Something in these has changed; the API reads what from the jobs themselves. */
    workflows: v.array(WorkflowId),
  }),
  /** From the API itself, which has seen these end. */
  v.object({ kind: v.literal('closing'), workflows: v.array(WorkflowId) }),
]);

export type Report = v.InferOutput<typeof ReportSchema>;
export type Heartbeat = v.InferOutput<typeof Heartbeat>;
export type CatalogChange = v.InferOutput<typeof CatalogChange>;
export type LogLine = v.InferOutput<typeof LogLine>;

export type AgentReport = Exclude<Report, { kind: 'closing' }>;

/** An enrolled agent's report travels as the very text that it signed, with the time of sending in it. */
const SignedReport = v.object({ report: v.string(), signature: v.string() });

const SentAt = v.object({ sentAt: v.number() });

export async function sendReport(queue: Queue, report: Report, key?: KeyObject): Promise<void> {
  const options: JobsOptions = { removeOnComplete: true, removeOnFail: 100, attempts: 3 };
  // While the API is away, one waiting heartbeat for each agent is enough.
  if (report.kind === 'heartbeat') options.deduplication = { id: `heartbeat-${report.agent}` };
  const text = key && JSON.stringify({ ...report, sentAt: Date.now() });
  await queue.add(
    report.kind,
    text ? { report: text, signature: signText(text, key) } : report,
    options,
  );
}

export interface Received {
  readonly report: Report;
  /** Unset for a report without a signature. */
  readonly signed?: { readonly sentAt: number; isBy(publicKey: string): boolean };
}

/** Throws for a job's data that is no report. Whose key it must have is for the caller to know. */
export function receiveReport(data: unknown): Received {
  const envelope = v.is(SignedReport, data) ? data : undefined;
  const content: unknown = envelope ? JSON.parse(envelope.report) : data;
  const parsed = v.safeParse(ReportSchema, content);
  if (!parsed.success) throw new Error(`it is malformed at "${v.getDotPath(parsed.issues[0])}"`);
  if (!envelope) return { report: parsed.output };

  const isBy = (publicKey: string): boolean =>
    isSignedBy(envelope.report, envelope.signature, publicKey);
  return { report: parsed.output, signed: { sentAt: v.parse(SentAt, content).sentAt, isBy } };
}
