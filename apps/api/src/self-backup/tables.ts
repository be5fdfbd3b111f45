import type { Tables } from '../database/schema.js';

/** What the server's own backup does with a table. */
export type Keeping<Row = Record<string, unknown>> =
  /** Each copy holds all its rows. A change to a watched column has a copy made at once. */
  | { readonly as: 'whole'; readonly watched: 'all' | ReadonlyArray<keyof Row & string> }
  /**
   * It grows with time, so it is saved in parts by its column `sequence`, and a copy writes only
   * the parts that have changed. Its migration must call `pgmuster.track_changes` for it.
   */
  | { readonly as: 'history' }
  /** A recovered server begins with it empty. */
  | { readonly as: 'left out'; readonly because: string };

const WATCHED = { as: 'whole', watched: 'all' } as const;
const HISTORY = { as: 'history' } as const;

const KEEPING: { readonly [Name in keyof Tables]: Keeping<Tables[Name]> } = {
  secrets: WATCHED,
  tokens: WATCHED,
  sessions: { as: 'left out', because: 'people sign in again' },
  groups: WATCHED,
  audit: HISTORY,

  // A host that was lost with the server must show as silent, and not vanish from the fleet.
  agents: { as: 'whole', watched: ['name'] },
  enrolments: WATCHED,
  invites: WATCHED,
  clusters: { as: 'whole', watched: ['name', 'agent', 'labels'] },
  labelChanges: WATCHED,
  retirements: WATCHED,
  catalogs: { as: 'whole', watched: ['cluster'] },
  reported: { as: 'left out', because: 'without it, each agent is asked for its catalogs' },
  // Agents report them again, but only this list shows whether that is of the repository that was drilled.
  backups: HISTORY,
  repositories: WATCHED,

  workflows: HISTORY,
  workflowLogs: HISTORY,

  // After a recovery, the time since the copy was made is unknown in a report.
  chronicleClusters: { as: 'whole', watched: ['cluster'] },
  chronicleSpans: HISTORY,
  chronicleBackups: HISTORY,
  chronicleRuns: HISTORY,
  chronicleUsage: HISTORY,

  limits: WATCHED,
  policies: WATCHED,
  schedules: { as: 'whole', watched: ['policy', 'task', 'cron', 'timezone'] },
  dueRuns: { as: 'left out', because: 'they may have run since the copy was made' },

  alerts: WATCHED,
  webhooks: WATCHED,
  deliveries: { as: 'whole', watched: ['sequence'] },
  pastDeliveries: { as: 'left out', because: 'it only shows what was sent lately' },

  selfBackup: { as: 'left out', because: 'a recovered server is a new writer of the backup' },
  unsavedParts: { as: 'left out', because: "a recovered server's first copy writes every part" },
};

/** The name that PostgreSQL has for one of `Tables`, or for a column of it. */
export function sqlName(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

/** By the names that PostgreSQL has for them. */
export const TABLES: ReadonlyMap<string, Keeping> = new Map(
  Object.entries(KEEPING).map(([name, keeping]) => [sqlName(name), keeping]),
);
