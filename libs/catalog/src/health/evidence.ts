import * as v from 'valibot';

import type { ErrorReport } from '#common/errors';
import type { Selector } from '#common/selector';

import type { ArchiverStatus } from '../archiver-status.js';
import type { BackupSummary } from '../backup-summary.js';
import { NeedsSchema } from '../formats.js';
import { GenerationSummarySchema } from '../generations.js';
import type { KeptShortage } from '../kept-room.js';
import type { PatroniStatus, StandbyStatus } from '../membership.js';
import type { MirrorLag } from '../mirror-status.js';
import type { RemoteStatus } from '../remote-status.js';
import type { TimelineSummary } from '../windows.js';

/**
 * Something that was seen, and how long ago; or why it could not be seen. It has an age and no time,
 * because the observer's clock may be wrong.
 */
export type Fact<T> =
  | { readonly value: T; readonly ageSeconds: number }
  | { readonly unknown: { readonly message: string; readonly hint: string } };

export function seenNow<T>(value: T): Fact<T> {
  return { value, ageSeconds: 0 };
}

export function unknownFact({ message, hint }: { message: string; hint: string }): Fact<never> {
  return { unknown: { message, hint } };
}

export function olderBy<T>(fact: Fact<T>, seconds: number): Fact<T> {
  return 'value' in fact ? { ...fact, ageSeconds: fact.ageSeconds + seconds } : fact;
}

export function valueOf<T>(fact: Fact<T> | null | undefined): T | undefined {
  return fact && 'value' in fact ? fact.value : undefined;
}

export const SERVER_STATES = [
  'primary',
  'standby',
  'stopped',
  'recovering',
  'paused',
  'half restored',
] as const;
export type ServerState = (typeof SERVER_STATES)[number];

const ServerFactsSchema = v.object({
  state: v.picklist(SERVER_STATES),
  /** Of the data directory. Null while that has no pg_control. */
  systemIdentifier: v.nullable(v.string()),
  /** The directory is set up to follow a primary. */
  isStandby: v.boolean(),
  /** The primary's settings. Null if the connection leads to no primary, or has failed. */
  archiving: v.nullable(v.picklist(['on', 'archive_mode is off', 'archive_command is empty'])),
  /** The tool that alone gets the primary's archived WAL. Ours then comes only by the stream. */
  otherArchiver: v.optional(v.string()),
  /** Why a server that runs could not be asked. */
  refusal: v.nullable(v.string()),
  /** Of a remote server: what a replication connection has left open. */
  doubt: v.nullish(v.object({ message: v.string(), hint: v.string() })),
});
export type ServerFacts = v.InferOutput<typeof ServerFactsSchema>;

export const ServerFactSchema = v.union([
  v.object({ value: ServerFactsSchema, ageSeconds: v.number() }),
  v.object({ unknown: v.object({ message: v.string(), hint: v.string() }) }),
]);

/** What a look at a repository shows beyond its backups and windows. */
export const RepositoryFindingsSchema = v.object({
  systemIdentifier: v.string(),
  /** The newest validated FULL or INCR of the living history. */
  lastBackupId: v.nullable(v.string()),
  /** How long the FULL at the start of its chain took. */
  fullSeconds: v.number(),
  /** The ids of corrupt backups: those that no later backup replaces, and those whose moments are lost. */
  corrupt: v.object({ current: v.array(v.string()), lost: v.array(v.string()) }),
  /** Objects that a restore to the latest point needs, and that are gone or cut short. The first few. */
  missing: v.array(v.string()),
  /** The timeline whose history file is missing or damaged. */
  lostHistory: v.nullable(v.object({ message: v.string(), hint: v.string() })),
  journalDamage: v.nullable(v.string()),
  /** The last WAL file that the server is done with, if the repository lacks it. */
  notArrived: v.nullable(v.string()),
  /** The repository's format and features. */
  needs: v.optional(NeedsSchema),
  /** Once the cluster has been through pg_upgrade: the generation that all the above is of, and each that there is. */
  generation: v.optional(v.number()),
  generations: v.optional(v.array(GenerationSummarySchema)),
});
export type RepositoryFindings = v.InferOutput<typeof RepositoryFindingsSchema>;

export interface RepositoryState {
  /** The newest validated FULL or INCR. */
  readonly lastBackup: Pick<BackupSummary, 'id' | 'damage' | 'startedAt' | 'combinedFrom'> | null;
  readonly timelines: readonly TimelineSummary[];
  /** How many backups are corrupt. */
  readonly corrupt: number;
  /** Null from an agent up to 0.2.0. */
  readonly findings: RepositoryFindings | null;
}

/** A host that serves the cluster. A command that looks at its own host is one without a name. */
export interface Member {
  readonly name: string | null;
  readonly online: boolean;
  /** What the data directory's files say. With "none" it has no directory, and only restores. */
  readonly role: 'primary' | 'standby' | 'stopped' | 'none';
  /** Null without a data directory. */
  readonly server: Fact<ServerFacts> | null;
  /** As old as `server`. */
  readonly archiver: Pick<ArchiverStatus, 'failing' | 'backlog' | 'error' | 'stream'> | null;
  readonly timeline?: number | null;
  readonly standby?: StandbyStatus | null;
  readonly patroni?: PatroniStatus | null;
  /** Set for a backup host, which has no data directory and asks the servers of a list. */
  readonly remote?: RemoteStatus | null;
  readonly labels?: Selector;
  readonly keptShortage?: KeptShortage | null;
  /** How far its clock is ahead of the judge's. */
  readonly clockAheadSeconds?: number;
  /** Its repository has no backup in common with the primary's. */
  readonly hasOtherRepository?: boolean;
}

export interface FailedWorkflow {
  readonly id: string;
  readonly error: ErrorReport;
}

/** A copy that an agent's file names. */
export interface CopyFacts {
  readonly name: string;
  /** Why its agent cannot start it. */
  readonly problem: string | null;
  /** Its last refresh, if that has failed. */
  readonly failure: {
    readonly workflowId: string;
    readonly message: string;
    readonly hint: string;
  } | null;
  /** When its next scheduled refresh should have ended. Null without a copy schedule. */
  readonly dueAt: number | null;
}

/** What only the API knows. It reads all this from its own database for each judgement. */
export interface FleetFacts {
  /** The cluster's name, for the requests that hints name. */
  readonly cluster: string;
  /** A policy schedules FULLs or INCRs, or says that they are started elsewhere. */
  readonly hasSchedule: boolean;
  readonly failedBackup: FailedWorkflow | null;
  readonly failedDrill: (FailedWorkflow & { readonly mirror: string | null }) | null;
  /** When the next scheduled drill should have ended. Null without a drill schedule. */
  readonly drillDueAt: number | null;
  /** The webhooks at which an alert of this cluster is stuck. */
  readonly undelivered: ReadonlyArray<{ readonly webhook: string; readonly error: string | null }>;
  readonly mirrors: readonly MirrorLag[];
  readonly copies: readonly CopyFacts[];
}

/** All that a cluster's health is judged by. */
export interface Evidence {
  /** As the first member sees it. */
  readonly repository: Fact<RepositoryState>;
  /** The first is the one that takes the backups. None when a command has no data directory. */
  readonly members: readonly Member[];
  /** How old the last validated backup may be, and who says so. Unset, it is 26 hours. */
  readonly maxAge?: { readonly milliseconds: number; readonly words: string };
  /** How old the newest recoverable point may be. */
  readonly rpo?: string;
  /** Null for a command that knows of no API. */
  readonly fleet: FleetFacts | null;
}
