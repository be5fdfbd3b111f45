import type { Cluster } from '../api/client';
import type { Control } from '../page-terms';

type Reason = Cluster['health']['reasons'][number];

/** A control of the cluster's own page by its name, another page's, or the workflow that the reason is about. */
type Remedy = string | Control | typeof THE_WORKFLOW;

const THE_WORKFLOW = Symbol('the workflow');
const ON_THE_HOST: readonly Remedy[] = [];
const BACK_UP = 'Back up now';

export const REMEDIES: Readonly<Record<Reason['code'], readonly Remedy[]>> = {
  AGENT_SILENT: [{ label: 'Agents', page: '/agents' }],
  REPOSITORY_UNREADABLE: ON_THE_HOST,
  TWO_PRIMARIES: ON_THE_HOST,
  NO_BACKUP: [BACK_UP],
  RPO_MISSED: [BACK_UP, 'Policy'],
  ARCHIVER_FAILING: ON_THE_HOST,
  WAL_GAP: [BACK_UP],
  CORRUPTION: [BACK_UP, 'Backups'],
  DRILL_FAILED: [THE_WORKFLOW, 'Drill'],
  BACKUP_FAILED: [THE_WORKFLOW, BACK_UP],
  BACKUP_OLD: [BACK_UP, 'Validate', 'Policy'],
  PATRONI_PAUSED: ['Open for writes…', 'Undo…'],
  PATRONI_UNSEEN: [{ label: 'Agents', page: '/agents' }],
  LABELS_DIFFER: ['Edit the labels'],
  STREAM_BEHIND: ON_THE_HOST,
  MIRROR_BEHIND: ['Mirror now', 'Policy'],
  WAY_BACK_AT_RISK: [BACK_UP, 'Undo…', 'Give up the old cluster…'],
  BACKUP_INCOMPLETE: [BACK_UP],
  JOURNAL_DAMAGED: ['Validate', BACK_UP],
  ARCHIVING_OFF: ON_THE_HOST,
  ARCHIVING_ELSEWHERE: ON_THE_HOST,
  SERVER_STOPPED: ['Start the server'],
  SERVER_PAUSED: ['Open for writes…', 'Undo…'],
  RESTORE_UNFINISHED: ['Restore…', 'Undo…'],
  WRONG_CLUSTER: ['Go on after pg_upgrade…'],
  REPOSITORIES_DIFFER: ON_THE_HOST,
  CLOCK_AHEAD: ON_THE_HOST,
  STATE_UNKNOWN: ON_THE_HOST,
  NO_SCHEDULE: ['Policy'],
  DRILL_OVERDUE: ['Drill', 'Policy'],
  ALERT_UNDELIVERED: [{ label: 'Alerts', page: '/alerts' }],
  STANDBY_ASTRAY: ['Rebuild it as a standby…'],
  COPY_FAILING: ['Named copies'],
};

/** These controls are on the page only while a directory offers that way on. */
const WAYS: Readonly<Record<string, string>> = {
  'Open for writes…': 'open',
  'Start the server': 'start',
  'Undo…': 'undo',
  'Give up the old cluster…': 'undo',
};

/** Who has each control. The others are links and sections, which a viewer has too. */
const NEEDS: Readonly<Record<string, 'operator' | 'admin' | 'fleet admin'>> = {
  [BACK_UP]: 'operator',
  Validate: 'operator',
  Drill: 'operator',
  'Mirror now': 'operator',
  'Restore…': 'admin',
  'Rebuild it as a standby…': 'admin',
  'Edit the labels': 'admin',
  'Go on after pg_upgrade…': 'admin',
  ...Object.fromEntries(Object.keys(WAYS).map((label) => [label, 'admin'] as const)),
  Alerts: 'fleet admin',
};

export function needFor({ label }: Control): 'viewer' | (typeof NEEDS)[string] {
  return NEEDS[label] ?? 'viewer';
}

/** The controls that mend a reason. With none, it takes someone on the host. */
export function remediesFor({ code, about }: Reason, { name, agents }: Cluster): Control[] {
  const offered: string[] = agents
    .flatMap(({ directories }) => directories ?? [])
    .flatMap(({ isCopy, waysOn }) => (isCopy ? [] : waysOn));
  return REMEDIES[code].flatMap((remedy): Control[] => {
    if (remedy === THE_WORKFLOW) {
      return about ? [{ label: 'the workflow that failed', page: `/workflows/${about}` }] : [];
    }
    if (typeof remedy !== 'string') return [remedy];
    const way = WAYS[remedy];
    return way && !offered.includes(way) ? [] : [{ label: remedy, page: `/clusters/${name}` }];
  });
}
