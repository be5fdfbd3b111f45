/** What an option looks like to someone who gives it to a command that does not take it. */
export type Likeness =
  'target' | 'limit' | 'dry run' | 'place' | 'remote' | 'undo' | 'part' | 'lock';

export interface Command {
  /** The heading that it stands under in the help. */
  readonly group:
    'Back up' | 'Restore' | 'Keep and delete' | 'Look' | 'Run a fleet' | 'More' | 'fleet';
  /** Its operands, as the help shows them. */
  readonly operands?: string;
  readonly maxOperands?: number;
  readonly summary: string;
  /** What follows the command's name. */
  readonly example: string;
  /** The page of the manual. */
  readonly page: string;
  /**
   * An option of another command is ignored with a notice. If it has one of these likenesses, its
   * user would believe in another outcome, so it is refused with this hint.
   */
  readonly refuses?: Partial<Record<Likeness, string>>;
  /** Of a fleet command: the workflow that it starts, whose API fields are its options. */
  readonly workflow?: string;
  readonly usesThreads?: boolean;
}

const TARGETS = 'Give --recovery-target-time, or --recovery-target-xid, -lsn or -name.';
const DRY_RUN = 'Give --check to see the plan and change nothing.';
const DELETING = {
  'dry run': DRY_RUN,
  remote: "This works on this host's repository. A policy's retention does it through the API.",
  undo: 'A delete cannot be undone; "pgmuster restore --undo" takes a restore back.',
};
const LIMITS =
  'Give the limits for backups, such as --keep-data-days, to "pgmuster expire", and those for the archive and the logs to "pgmuster backup".';

const LOCKS =
  'A repository gets its locks from "pgmuster init" or "pgmuster mirror", and keeps them.';

const TABLE = {
  init: {
    group: 'Back up',
    summary: 'make a repository for a cluster',
    example: '-B /backups/main -D /var/lib/postgresql/data',
    page: 'getting-started',
  },
  check: {
    group: 'Back up',
    summary: 'try the set-up, and say how to mend it',
    example: '-B /backups/main -D /var/lib/postgresql/data',
    page: 'getting-started',
  },
  backup: {
    group: 'Back up',
    summary: 'take a full, incremental or archive backup',
    example: '-b incremental --keep-data-days 14',
    page: 'backups',
    usesThreads: true,
    refuses: { 'dry run': DRY_RUN, lock: LOCKS },
  },
  stream: {
    group: 'Back up',
    summary: 'store WAL as it is written, so that a lost host loses no commit',
    example: '--synchronous',
    page: 'streaming',
    refuses: { 'dry run': '"pgmuster check" tries the set-up.' },
  },
  validate: {
    group: 'Back up',
    operands: '[DATE]',
    maxOperands: 2,
    summary: 'read new backups and WAL back, and mark them OK or CORRUPT',
    example: '--recheck',
    page: 'backups',
    usesThreads: true,
  },
  mirror: {
    group: 'Back up',
    operands: 'DESTINATION',
    maxOperands: 1,
    summary: 'bring a second repository up to date',
    example: 's3://vault/main --lock-days 30 --keep-data-days 90',
    page: 'mirrors',
    refuses: {
      'dry run': DRY_RUN,
      limit: 'Give the limits for backups, such as --keep-data-days.',
      target: 'It copies the whole history. --as-of TIME copies a bucket as it was then.',
      remote: 'This mirrors from this host. "pgmuster fleet mirror" goes through the API.',
    },
  },
  restore: {
    group: 'Restore',
    summary: 'rebuild the data directory at a point in time, or undo that',
    example: "--start --recovery-target-time '2026-03-04 15:30:00'",
    page: 'point-in-time',
    usesThreads: true,
    refuses: {
      target: TARGETS,
      'dry run': DRY_RUN,
      place: 'Give the destination with -D, and --copy if it is to run beside the original.',
      part: '"pgmuster rescue" brings back single tables, and --only-database whole databases.',
      remote: 'This restores on this host. "pgmuster fleet restore" goes through the API.',
    },
  },
  events: {
    group: 'Restore',
    summary: 'find drops, truncations and mass deletes in the WAL',
    example: '--since 2h',
    page: 'accidents',
    usesThreads: true,
  },
  revert: {
    group: 'Restore',
    summary: 'take a transaction back in the running database',
    example: '-d shop --xid 88213',
    page: 'accidents',
    usesThreads: true,
    refuses: {
      target: 'Give --xid XID, or --since with --table and --kind.',
      part: 'Choose tables with --table and --except-table. "pgmuster rescue" puts old tables beside the running ones.',
      undo: 'To take a revert back, give the transaction that it printed as --xid.',
      'dry run': DRY_RUN,
      remote: 'This reverts on this host. "pgmuster fleet revert" goes through the API.',
    },
  },
  rescue: {
    group: 'Restore',
    summary: 'bring tables back as they were, beside the running ones',
    example: '-d shop --table orders --before 88213 --into rescued',
    page: 'rescues',
    usesThreads: true,
    refuses: {
      target: 'Give --before XID, or --recovery-target-time.',
      'dry run': DRY_RUN,
      remote: 'This rescues on this host. "pgmuster fleet rescue" goes through the API.',
    },
  },
  drill: {
    group: 'Restore',
    summary: 'restore into scratch space, start, check and clean up',
    example: "--check-sql 'SELECT count(*) > 0 FROM orders'",
    page: 'monitoring',
    refuses: {
      target: TARGETS,
      'dry run': DRY_RUN,
      remote: 'This drills on this host. "pgmuster fleet drill" goes through the API.',
    },
  },
  show: {
    group: 'Look',
    operands: '[detail | windows] [DATE]',
    maxOperands: 3,
    summary: 'list the backups, or what can be restored',
    example: 'windows',
    page: 'backups',
  },
  status: {
    group: 'Look',
    summary: 'say in one line whether all is well, for monitoring',
    example: '-B /backups/main --max-age 26h',
    page: 'monitoring',
  },
  usage: {
    group: 'More',
    summary: 'show the space that backups and WAL take, and what each day added',
    example: '--since 30d --mirror s3://vault/main',
    page: 'reports',
    refuses: { remote: 'This measures from this host. "pgmuster fleet usage" asks the API.' },
  },
  expire: {
    group: 'Keep and delete',
    summary: 'delete what the --keep-* limits no longer keep',
    example: '--keep-data-days 14 --keep-monthly 12 --dry-run',
    page: 'retention',
    refuses: {
      ...DELETING,
      limit: LIMITS,
      target: 'Give a limit such as --keep-data-days, or a date to "pgmuster delete DATE".',
    },
  },
  delete: {
    group: 'More',
    operands: 'DATE',
    maxOperands: 2,
    summary: 'delete what no recovery after DATE needs',
    example: "'2026-03-01 00:00:00' --dry-run",
    page: 'retention',
    refuses: {
      ...DELETING,
      limit: LIMITS,
      target: 'Give the date as the operand: "pgmuster delete DATE".',
    },
  },
  pin: {
    group: 'More',
    operands: 'DATE',
    maxOperands: 2,
    summary: 'keep a backup whatever the limits say',
    example: "'2026-03-04 02:00:00' --note 'before the upgrade' --until 2027-03",
    page: 'retention',
  },
  unpin: {
    group: 'More',
    operands: 'DATE',
    maxOperands: 2,
    summary: "take a backup's pin away",
    example: "'2026-03-04 02:00:00'",
    page: 'retention',
  },
  purge: {
    group: 'More',
    summary: 'remove the records of all deleted backups',
    example: '--dry-run',
    page: 'retention',
    refuses: {
      ...DELETING,
      limit: LIMITS,
      target: 'It takes no date; "pgmuster delete DATE" does.',
    },
  },
  combine: {
    group: 'More',
    operands: '[DATE]',
    maxOperands: 2,
    summary: 'make a full backup or a data directory from a chain, without the database',
    example: '-o /srv/plain',
    page: 'backups',
    refuses: {
      'dry run': DRY_RUN,
      target:
        'Name the last backup as the operand. For a point in time, use "pgmuster restore --copy".',
    },
  },
  import: {
    group: 'More',
    operands: 'OLD_CATALOG',
    maxOperands: 1,
    summary: 'convert a pg_rman catalog into the repository',
    example: '/backups/main.old -B /backups/main',
    page: 'pg_rman',
  },
  'extract-logs': {
    group: 'More',
    operands: 'DIR [DATE]',
    maxOperands: 3,
    summary: 'write stored server logs into an empty directory',
    example: '/tmp/logs 2026-03',
    page: 'backups',
  },
  passphrase: {
    group: 'More',
    summary: 'change the passphrase of an encrypted repository',
    example: '--new-passphrase-file /etc/pgmuster/next',
    page: 'security',
  },
  upgrade: {
    group: 'More',
    summary: 'give the repository the newest format, which older versions cannot read',
    example: '-B /backups/main --dry-run',
    page: 'upgrading',
    refuses: {
      'dry run': DRY_RUN,
      undo: 'An upgrade of the format cannot be taken back.',
      remote: 'This upgrades from this host. "pgmuster fleet upgrade" first checks every member.',
    },
  },
  controldata: {
    group: 'More',
    operands: '[PGDATA]',
    maxOperands: 1,
    summary: 'print what pg_controldata does, and when the cluster was created',
    example: '/var/lib/postgresql/data',
    page: 'cli',
  },
  walsummary: {
    group: 'More',
    operands: 'FILE...',
    maxOperands: Infinity,
    summary: 'print WAL summaries as pg_walsummary does; -q only checks them',
    example: '-i pg_wal/summaries/*',
    page: 'cli',
  },
  'archive-push': {
    group: 'More',
    operands: 'PATH',
    maxOperands: 1,
    summary: 'store a WAL file, as archive_command',
    example: '-B /backups/main %p',
    page: 'wal',
  },
  'archive-get': {
    group: 'More',
    operands: 'NAME PATH',
    maxOperands: 2,
    summary: 'fetch a WAL file, as restore_command',
    example: '-B /backups/main %f %p',
    page: 'wal',
  },
  completion: {
    group: 'More',
    operands: 'bash | zsh | fish',
    maxOperands: 1,
    summary: "print a shell's completion script",
    example: 'bash > /etc/bash_completion.d/pgmuster',
    page: 'cli',
  },
  server: {
    group: 'Run a fleet',
    summary: 'run the API, or recover a lost one; variables set it up',
    example: '',
    page: 'server',
  },
  agent: {
    group: 'Run a fleet',
    summary: 'run an agent on a database host',
    example: '--config /etc/pgmuster/agent.yaml',
    page: 'agent',
  },
  join: {
    group: 'Run a fleet',
    operands: 'URL',
    maxOperands: 1,
    summary: "enrol this host, and write its agent's file",
    example: 'https://backups.internal --token pgmi_TOKEN --backup-root /backups',
    page: 'agent',
    refuses: { 'dry run': DRY_RUN },
  },
  fleet: {
    group: 'Run a fleet',
    operands: 'COMMAND',
    maxOperands: 4,
    summary: 'work on many clusters, through the API',
    example: 'status',
    page: 'fleet',
  },

  'fleet status': {
    group: 'fleet',
    operands: '[CLUSTER]',
    summary: "list the clusters' health, or show one",
    example: '-l env=prod',
    page: 'monitoring',
  },
  'fleet apply': {
    group: 'fleet',
    operands: 'FILE',
    summary: 'set policies and limits from a file',
    example: 'fleet.yaml --dry-run',
    page: 'policies',
  },
  'fleet policies': {
    group: 'fleet',
    operands: '[show NAME | preview NAME | remove NAME]',
    maxOperands: 2,
    summary:
      'list policies, print one as a file, say when it or a cron expression runs, or remove it',
    example: 'preview production',
    page: 'policies',
  },
  'fleet limits': {
    group: 'fleet',
    maxOperands: 0,
    summary: 'show or set how much work runs at once',
    example: '--per-fleet 20 --per-host 1',
    page: 'policies',
  },
  'fleet backup': {
    group: 'fleet',
    operands: '[CLUSTER]',
    summary: 'back up one cluster, some or all',
    example: '-l env=prod -b incremental',
    page: 'fleet',
    workflow: 'backup',
  },
  'fleet restore': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'restore in place or as a copy, or undo that',
    example: "orders --recovery-target-time '2026-03-04 15:30' --start --confirm orders",
    page: 'fleet',
    workflow: 'restore',
  },
  'fleet open': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: "end a restore's pause, so that the server takes writes",
    example: 'orders',
    page: 'fleet',
    workflow: 'open',
  },
  'fleet start': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'start a stopped server',
    example: 'orders',
    page: 'fleet',
    workflow: 'start',
  },
  'fleet events': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'find drops, truncations and mass deletes in the WAL',
    example: 'orders --since 2h',
    page: 'accidents',
    workflow: 'events',
  },
  'fleet revert': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'take a transaction back in the running database',
    example: 'orders -d shop --xid 88213',
    page: 'fleet',
    workflow: 'revert',
  },
  'fleet rescue': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'bring tables back into a new schema',
    example: 'orders -d shop --table orders --before 88213 --into rescued',
    page: 'accidents',
    workflow: 'rescue',
  },
  'fleet copies': {
    group: 'fleet',
    operands: '[remove ID]',
    maxOperands: 2,
    summary: 'list the copies that restores have made, or remove one',
    example: '',
    page: 'restoring',
  },
  'fleet after-pg-upgrade': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'go on after pg_upgrade, and take a full backup',
    example: 'orders',
    page: 'pg-upgrade',
    workflow: 'pg-upgrade',
  },
  'fleet refresh': {
    group: 'fleet',
    operands: 'CLUSTER [COPY]',
    maxOperands: 2,
    summary: 'replace a named copy with a new one',
    example: 'orders staging',
    page: 'copies',
    workflow: 'refresh-copy',
  },
  'fleet drill': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'prove that a restore works',
    example: 'orders',
    page: 'monitoring',
    workflow: 'drill',
  },
  'fleet validate': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'read the backups and their WAL back',
    example: 'orders',
    page: 'api',
    workflow: 'validate',
  },
  'fleet combine': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'make a full backup from a chain',
    example: 'orders',
    page: 'backups',
    workflow: 'combine',
  },
  'fleet mirror': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: "bring a cluster's mirrors up to date",
    example: 'orders',
    page: 'mirrors',
    workflow: 'mirror',
  },
  'fleet upgrade': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: "give a cluster's repository the newest format, if all its agents read that",
    example: 'orders --dry-run',
    page: 'upgrading',
    workflow: 'upgrade',
  },
  'fleet backups': {
    group: 'fleet',
    operands: 'CLUSTER [ID]',
    maxOperands: 2,
    summary: "list a cluster's backups, or say why one is kept",
    example: 'orders',
    page: 'day-two',
  },
  'fleet pin': {
    group: 'fleet',
    operands: 'CLUSTER ID',
    maxOperands: 2,
    summary: 'keep a backup whatever the limits say',
    example: "orders 20260304T020000Z-78db15 --note 'before the upgrade'",
    page: 'day-two',
  },
  'fleet unpin': {
    group: 'fleet',
    operands: 'CLUSTER ID',
    maxOperands: 2,
    summary: "take a backup's pin away",
    example: 'orders 20260304T020000Z-78db15',
    page: 'day-two',
  },
  'fleet expire': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: 'delete what the limits no longer keep',
    example: 'orders --dry-run',
    page: 'day-two',
    workflow: 'retention',
  },
  'fleet delete': {
    group: 'fleet',
    operands: 'CLUSTER ID',
    maxOperands: 2,
    summary: 'delete one backup, unless it is needed',
    example: 'orders 20260304T020000Z-78db15 --dry-run',
    page: 'day-two',
  },
  'fleet label': {
    group: 'fleet',
    operands: 'CLUSTER [LABELS]',
    maxOperands: 2,
    summary: "show or change a cluster's labels",
    example: 'orders env=prod,tier=gold --unset team',
    page: 'day-two',
  },
  'fleet retire': {
    group: 'fleet',
    operands: 'CLUSTER',
    summary: "end a cluster's alerts and scheduled backups, or bring it back",
    example: "orders --note 'moved to billing'",
    page: 'day-two',
  },
  'fleet workflows': {
    group: 'fleet',
    operands: '[CLUSTER]',
    summary: 'list the latest workflows, or those of a period',
    example: 'orders --kind restore --since 2026-03',
    page: 'reports',
  },
  'fleet usage': {
    group: 'fleet',
    operands: '[CLUSTER]',
    summary: 'show the space that clusters take, and its growth by day',
    example: '-l env=prod --since 90d',
    page: 'reports',
  },
  'fleet report': {
    group: 'fleet',
    operands: '[CLUSTER]',
    summary: "report a period's backups, drills, restores and missed RPOs",
    example: '--since 2026-03 --until 2026-03 -o march.html',
    page: 'reports',
  },
  'fleet audit': {
    group: 'fleet',
    summary: 'list who asked for what',
    example: '--kind restore --since 7d',
    page: 'reports',
  },
  'fleet watch': {
    group: 'fleet',
    operands: 'ID',
    summary: 'follow a workflow to its end',
    example: '"$id"',
    page: 'api',
  },
  'fleet cancel': {
    group: 'fleet',
    operands: 'ID',
    summary: 'stop a workflow',
    example: '"$id"',
    page: 'api',
  },
  'fleet retry': {
    group: 'fleet',
    operands: 'ID',
    summary: 'go on from the step that failed',
    example: '"$id"',
    page: 'api',
  },
  'fleet invite': {
    group: 'fleet',
    operands: '[CLUSTER]',
    summary: 'print the command with which one host joins, as a member of CLUSTER if given',
    example: '-l env=prod',
    page: 'agent',
  },
  'fleet invites': {
    group: 'fleet',
    operands: '[wait ID | revoke ID]',
    maxOperands: 2,
    summary: 'list the open invitations, wait for the host of one, or revoke it',
    example: '',
    page: 'day-two',
  },
  'fleet agents': {
    group: 'fleet',
    operands: '[forget NAME]',
    maxOperands: 2,
    summary: 'list the agents, or forget one that is gone for good',
    example: '',
    page: 'agent',
  },
  'fleet server-key': {
    group: 'fleet',
    summary: 'print the key that an agent file needs',
    example: '',
    page: 'agent',
  },
  'fleet tokens': {
    group: 'fleet',
    operands: '[create NAME | revoke NAME]',
    maxOperands: 2,
    summary: 'list, create or revoke tokens',
    example: 'create ci --role operator -l env=test',
    page: 'security',
  },
  'fleet groups': {
    group: 'fleet',
    operands: '[set NAME | remove NAME]',
    maxOperands: 2,
    summary: 'list, set or remove the roles of the groups of single sign-on',
    example: 'set team-shop --role operator -l team=shop',
    page: 'sign-on',
  },
  'fleet people': {
    group: 'fleet',
    operands: '[sign-out NAME]',
    maxOperands: 2,
    summary: 'list the people who are signed in by single sign-on, or sign one out',
    example: 'sign-out sso:ada@example.com',
    page: 'sign-on',
  },
  'fleet alerts': {
    group: 'fleet',
    operands: '[add NAME URL | test NAME | deliveries NAME | remove NAME]',
    maxOperands: 3,
    summary: 'list, add, test or remove alerts by mail, Slack, PagerDuty or JSON',
    example: 'add dba mailto:dba@example.com -l env=prod',
    page: 'alerts',
  },
} as const satisfies Record<string, Command>;

export type CommandName = keyof typeof TABLE;
export type FleetCommandName = CommandName & `fleet ${string}`;

/** Every command. Its options are those of the table that name it. */
export const COMMANDS: Readonly<Record<CommandName, Command>> = TABLE;

export const COMMAND_NAMES = Object.keys(TABLE) as CommandName[];

export function isCommand(name: string): name is CommandName {
  return Object.hasOwn(TABLE, name);
}
