import { BACKUP_SOURCES } from '#catalog/membership';
import { EVENT_GROUPINGS } from '#catalog/event';
import { CONFLICT_CHOICES } from '#catalog/revert';
import { MANIFEST_CHECKSUMS } from '#postgres/cluster/manifest-checksums';
import { RECOVERY_ACTIONS } from '#postgres/wal/recovery-target';

import type { CommandName, Likeness } from './commands.js';
import * as value from './values.js';

/**
 * One option. Its names come from its key in the table: `keepDataDays` is `--keep-data-days`,
 * `KEEP_DATA_DAYS` in pg_rman.ini and the environment, and `keepDataDays` in the agent file and the API.
 */
export interface Option<T = unknown> {
  readonly type: value.ValueType<T> & { readonly wire?: value.Wire };
  /** What stands for its value in the help. Without one it is a flag, which means true. */
  readonly shown?: string;
  readonly short?: string;
  readonly help: string;
  /** Other words for some commands. Those for a fleet command describe the API's field too. */
  readonly helpFor?: Partial<Record<CommandName, string>>;
  /** Besides these, each fleet command whose workflow has it as a field. */
  readonly commands: readonly CommandName[] | 'all' | 'fleet';
  /**
   * The release that brought it; 0 is pg_rman. A shortened name means the oldest option that it
   * fits, so that a new one breaks no script. From 1 on, a variable begins with PGMUSTER_.
   */
  readonly since: 0 | 1 | 2 | 3;
  /** The option is a key of pg_rman.ini and a variable too. */
  readonly stored?: true;
  /** The option is a key of a cluster in the agent file. */
  readonly agent?: true;
  /** The workflows whose request has it. A dot in `field` leads into an object of the request. */
  readonly api?: { readonly workflows: readonly string[]; readonly field?: string };
  /** The engine's request for its commands has it as it is, so nothing has to hand it on. */
  readonly verbatim?: true;
  /** The option may be given more than once; each value adds to a list. */
  readonly repeatable?: true;
  readonly looksLike?: Likeness;
}

const flag = { type: value.boolean } as const;
const saved = { stored: true, agent: true } as const;

const READING = [
  'check',
  'backup',
  'validate',
  'restore',
  'drill',
  'expire',
  'delete',
  'combine',
  'import',
  'extract-logs',
  'events',
  'rescue',
  'revert',
  'mirror',
] as const;
const WAITING = [
  'backup',
  'validate',
  'restore',
  'drill',
  'expire',
  'delete',
  'combine',
  'import',
  'extract-logs',
  'events',
  'rescue',
  'revert',
  'mirror',
  'stream',
  'archive-get',
] as const;
const ON_REPOSITORY = [
  ...READING,
  'init',
  'show',
  'status',
  'usage',
  'pin',
  'unpin',
  'purge',
  'passphrase',
  'upgrade',
  'stream',
  'archive-push',
  'archive-get',
  'join',
] as const;
const CONNECTING = [
  'init',
  'check',
  'backup',
  'restore',
  'rescue',
  'revert',
  'stream',
  'status',
  'join',
] as const;
const WITH_DRY_RUN = [
  'init',
  'backup',
  'validate',
  'restore',
  'drill',
  'rescue',
  'revert',
  'expire',
  'delete',
  'pin',
  'unpin',
  'purge',
  'combine',
  'import',
  'passphrase',
  'upgrade',
  'mirror',
  'server',
  'join',
  'fleet apply',
  'fleet policies',
  'fleet label',
  'fleet delete',
] as const;

const ofBackup = {
  ...flag,
  ...saved,
  commands: ['backup'],
  api: { workflows: ['backup'] },
} as const;
const ofRestore = { ...flag, commands: ['restore'], api: { workflows: ['restore'] } } as const;
const ofCombine = { commands: ['combine'], since: 1 } as const;
const ofJoin = { commands: ['join'], since: 2 } as const;
const limit = { type: value.limit, shown: 'N', ...saved, looksLike: 'limit' } as const;
const backupLimit = {
  ...limit,
  commands: ['backup', 'expire', 'check', 'mirror'],
  api: { workflows: ['retention'] },
} as const;
const fileLimit = { ...limit, commands: ['backup', 'check'], since: 0 } as const;
const standby = { ...saved, commands: ['backup', 'check'] } as const;
const ofPatroni = { since: 2, agent: true, commands: ['check', 'join'] } as const;
const patroniFile = { ...ofPatroni, type: value.path, shown: 'PATH' } as const;
const LIVE_PGDATA = "the running server's data directory, for the WAL that is not archived yet";
const SCRATCH_FOR_TABLES = 'a directory with room for the tables and the catalogs';
const ALL_SINCE = 'list all from this time on, or from this long ago, and not the latest 30';
const WHOLE_TRANSACTION = 'all that this transaction did, however little; give several with commas';
const UNTIL = 'up to this time, or this long ago';
const target = { commands: ['restore', 'drill', 'rescue'], looksLike: 'target' } as const;

function targetField<const Name extends string>(
  name: Name,
): { workflows: readonly ['restore', 'drill', 'rescue']; field: `target.${Name}` } {
  return { workflows: ['restore', 'drill', 'rescue'], field: `target.${name}` };
}

/** Every option. Parsing, refusals, the help, completion, the API's fields and the reference pages come from it. */
export const OPTIONS = {
  // Backups
  backupMode: {
    type: value.backupMode,
    shown: 'MODE',
    short: 'b',
    since: 0,
    stored: true,
    commands: ['backup'],
    api: { workflows: ['backup'], field: 'mode' },
    help: 'full, incremental or archive',
  },
  fullBackupOnError: {
    ...ofBackup,
    short: 'F',
    since: 0,
    help: 'take a full backup when there is no parent',
  },
  withServerlog: {
    ...ofBackup,
    short: 's',
    since: 0,
    commands: ['backup', 'check'],
    help: 'store the server logs too, and prune them if there are limits for that',
  },
  smoothCheckpoint: {
    ...ofBackup,
    short: 'C',
    since: 0,
    verbatim: true,
    help: 'spread the starting checkpoint out',
  },
  rescan: { ...ofBackup, since: 1, verbatim: true, help: 'read files that look unchanged too' },
  compressData: {
    ...ofBackup,
    short: 'Z',
    since: 0,
    commands: ['backup', 'combine', 'import', 'archive-push'],
    help: 'compress with zstd (the default)',
  },
  compress: {
    type: value.oneOf(['zstd', 'none']),
    shown: 'HOW',
    since: 1,
    agent: true,
    commands: ['backup', 'combine', 'import', 'archive-push'],
    help: 'zstd or none',
  },
  archiveTimeout: {
    ...standby,
    type: value.integer(1, 86_400),
    shown: 'SECONDS',
    since: 1,
    verbatim: true,
    help: 'how long to wait for a stuck archiver (default: 10)',
  },
  backupFrom: {
    type: value.oneOf(BACKUP_SOURCES),
    shown: 'WHERE',
    since: 2,
    commands: [],
    api: { workflows: ['backup'] },
    help: "primary, standby or prefer-standby (default: the policy's, or primary)",
  },
  standbyHost: {
    ...standby,
    type: value.text,
    shown: 'HOST',
    since: 0,
    help: 'the standby that runs on the data directory',
  },
  standbyPort: {
    ...standby,
    type: value.port,
    shown: 'PORT',
    since: 0,
    help: "that standby's port",
  },
  standbyTimeout: {
    ...standby,
    type: value.integer(1, 86_400),
    shown: 'SECONDS',
    since: 1,
    verbatim: true,
    help: 'how long to wait for a stalled standby (default: 300)',
  },

  // Limits
  keepDataGenerations: {
    ...backupLimit,
    since: 0,
    help: 'keep N validated full backups, and all after them',
  },
  keepDataDays: { ...backupLimit, since: 0, help: 'keep the last N days restorable' },
  keepDaily: { ...backupLimit, since: 1, help: 'keep a full backup of each of N days' },
  keepWeekly: { ...backupLimit, since: 1, help: 'keep a full backup of each of N weeks' },
  keepMonthly: { ...backupLimit, since: 1, help: 'keep a full backup of each of N months' },
  keepYearly: { ...backupLimit, since: 1, help: 'keep a full backup of each of N years' },
  keepWalDays: {
    ...backupLimit,
    since: 1,
    help: "before the last N days, keep only each backup's own WAL",
  },
  keepArclogFiles: { ...fileLimit, help: 'prune the archive directory to N segments' },
  keepArclogDays: { ...fileLimit, help: 'prune the archive directory to N days' },
  keepSrvlogFiles: { ...fileLimit, help: 'with -s, prune the log directory to N files' },
  keepSrvlogDays: { ...fileLimit, help: 'with -s, prune the log directory to N days' },

  // Restores
  recoveryTargetTime: {
    ...target,
    type: value.text,
    shown: 'TIME',
    since: 0,
    stored: true,
    api: targetField('time'),
    help: 'stop after the last commit up to a time, such as "2026-03-04 15:30:00+01"',
  },
  recoveryTargetXid: {
    ...target,
    type: value.text,
    shown: 'XID',
    since: 0,
    stored: true,
    api: targetField('xid'),
    help: 'stop after this transaction',
  },
  before: {
    ...target,
    type: value.text,
    shown: 'XID',
    since: 2,
    api: targetField('before'),
    help: 'stop just before this transaction, which "pgmuster events" names',
  },
  recoveryTargetLsn: {
    ...target,
    type: value.text,
    shown: 'LSN',
    since: 1,
    api: targetField('lsn'),
    help: 'stop after the record at this position',
  },
  recoveryTargetName: {
    ...target,
    type: value.text,
    shown: 'NAME',
    since: 1,
    api: targetField('name'),
    help: 'stop at a point made by pg_create_restore_point()',
  },
  recoveryTarget: {
    ...target,
    type: value.oneOf(['immediate']),
    shown: 'immediate',
    since: 1,
    api: targetField('immediate'),
    help: 'stop at the end of the backup',
  },
  recoveryTargetInclusive: {
    type: value.boolean,
    shown: 'BOOL',
    since: 0,
    stored: true,
    commands: target.commands,
    api: targetField('inclusive'),
    help: 'false stops just before the target',
  },
  recoveryTargetTimeline: {
    ...target,
    type: value.timeline,
    shown: 'N',
    since: 0,
    stored: true,
    api: targetField('timeline'),
    help: 'a number, latest or current (default: the one that the cluster went on in)',
  },
  recoveryTargetAction: {
    type: value.oneOf(RECOVERY_ACTIONS),
    shown: 'ACTION',
    since: 0,
    stored: true,
    commands: ['restore'],
    api: targetField('action'),
    help: 'at the target: pause (the default), promote or shutdown',
    helpFor: { 'fleet restore': 'at the target: promote (the default), pause or shutdown' },
  },
  generation: {
    type: value.ordinal,
    shown: 'N',
    since: 3,
    commands: ['restore', 'drill', 'rescue', 'events', 'show', 'validate', 'combine'],
    api: { workflows: ['restore', 'drill', 'rescue', 'events'] },
    help: 'the cluster from before or after a pg_upgrade (default: the one that has the time or the backup)',
  },
  fromBackup: {
    ...target,
    type: value.backup,
    shown: 'BACKUP',
    since: 1,
    api: { workflows: ['restore', 'drill', 'rescue', 'validate', 'combine'], field: 'backupId' },
    help: 'start from this backup, and not from the best one',
    helpFor: {
      'fleet validate': 'check only the backup with this id, and not every backup and all WAL',
      'fleet combine': "the id of the chain's last backup, if not the newest",
    },
  },
  start: {
    ...ofRestore,
    since: 1,
    help: 'start the server, wait for its target, and check where it has landed',
  },
  stop: {
    ...ofRestore,
    since: 3,
    help: 'build beside the running server, and stop it only for the swap',
    helpFor: {
      'fleet restore':
        'stop a server that runs on the destination, for the swap; the default is the value of `start`',
    },
  },
  pause: {
    ...ofRestore,
    since: 3,
    verbatim: true,
    help: 'have the server wait, read-only, until it is opened; also without a target',
  },
  ofRestore: {
    type: value.text,
    shown: 'ID',
    since: 3,
    commands: [],
    api: { workflows: ['restore', 'open'] },
    help: 'open, undo or give up only if the directory still holds the restore with this id',
  },
  copy: {
    ...flag,
    since: 2,
    commands: ['restore'],
    help: 'make a copy to run beside the original: a free port, and no archiving',
  },
  copyPort: {
    type: { ...value.port, wire: 'limit' },
    shown: 'PORT',
    since: 3,
    commands: ['restore'],
    api: { workflows: ['restore'] },
    help: "the copy's port, in place of a free one",
  },
  forgetOld: {
    ...ofRestore,
    since: 3,
    looksLike: 'undo',
    help: 'give up the cluster that the last restore replaced, and free its room',
  },
  undo: {
    ...ofRestore,
    since: 2,
    commands: ['restore', 'fleet retire'],
    looksLike: 'undo',
    help: 'put back the cluster that the last restore replaced',
    helpFor: { 'fleet retire': 'bring the cluster back into service' },
  },
  discardOld: {
    ...ofRestore,
    since: 2,
    verbatim: true,
    help: 'do not keep the cluster that is replaced, so that there is no way back',
  },
  delta: {
    ...ofRestore,
    since: 1,
    verbatim: true,
    help: 'write only the pages that differ; there is no way back',
  },
  trustDestination: {
    ...ofRestore,
    since: 1,
    verbatim: true,
    help: "replay the destination's own WAL, though it was never backed up or differs from the archive's",
  },
  hardCopy: {
    ...ofRestore,
    ...saved,
    since: 0,
    verbatim: true,
    help: 'copy the WAL into the archive directory, and have the server fetch it with cp',
  },
  standby: {
    ...ofRestore,
    since: 1,
    help: 'make a standby',
    helpFor: {
      'fleet restore':
        "make a standby, which streams from the agent file's primaryConninfo, or else from where the standby that it replaces did",
    },
  },
  primaryConninfo: {
    type: value.text,
    shown: 'CONNINFO',
    ...saved,
    since: 1,
    commands: ['restore'],
    help: 'the primary that the standby streams from',
  },
  tablespaceMapping: {
    type: value.tablespaceMapping,
    shown: 'OLD=NEW',
    short: 'T',
    since: 1,
    repeatable: true,
    commands: ['restore', 'combine'],
    api: { workflows: ['restore'] },
    help: 'put a tablespace elsewhere',
  },
  pgBin: {
    type: value.path,
    shown: 'PATH',
    since: 1,
    agent: true,
    commands: ['restore', 'drill', 'rescue', 'revert', 'join'],
    help: "the folder of PostgreSQL's programs",
  },
  checkSql: {
    type: value.texts,
    shown: 'QUERY',
    since: 1,
    repeatable: true,
    commands: ['drill'],
    looksLike: 'dry run',
    help: 'a query that must return true',
  },
  scratch: {
    type: value.path,
    shown: 'PATH',
    since: 1,
    commands: ['drill', 'rescue', 'revert', 'import'],
    looksLike: 'place',
    helpFor: {
      rescue: SCRATCH_FOR_TABLES,
      revert: `${SCRATCH_FOR_TABLES}; the file of conflicts goes there too`,
    },
    help: 'a directory with room for one copy of the cluster',
  },

  // Other commands' own
  output: {
    since: 1,
    commands: ['combine', 'rescue', 'fleet report'],
    helpFor: {
      'fleet report': 'write the report to this new file, in the format that its ending names',
      rescue: 'write the tables to this new file, as a script for psql',
    },
    type: value.text,
    shown: 'PATH',
    short: 'o',
    looksLike: 'place',
    help: 'write a plain data directory, and no backup',
  },
  manifestChecksums: {
    ...ofCombine,
    type: value.oneOf(MANIFEST_CHECKSUMS),
    shown: 'NAME',
    help: 'with -o: none, crc32c (the default), or sha224 to sha512',
  },
  noManifest: { ...ofCombine, ...flag, help: 'with -o: write no backup_manifest' },
  noSync: { ...ofCombine, ...flag, short: 'N', help: 'with -o: do not wait for the disk' },
  maxAge: {
    type: value.duration,
    shown: 'AGE',
    since: 2,
    commands: ['status', 'check'],
    looksLike: 'target',
    help: 'how old the last validated full or incremental backup may be (default: 26h)',
  },
  maxWalAge: {
    type: value.duration,
    shown: 'AGE',
    since: 2,
    commands: ['status'],
    looksLike: 'target',
    help: 'how old the newest recoverable point may be, such as 15m',
  },
  recheck: {
    ...flag,
    since: 1,
    commands: ['validate', 'mirror', 'usage'],
    looksLike: 'dry run',
    helpFor: {
      usage: 'list every object again, as after files were removed by hand',
      mirror: 'copy again the backups and WAL that the mirror has lost or purged',
    },
    help: 'read OK and CORRUPT backups and all WAL again',
  },
  showAll: {
    ...flag,
    short: 'a',
    since: 0,
    commands: ['show', 'fleet backups'],
    help: 'list deleted backups too',
  },
  force: {
    ...flag,
    short: 'f',
    since: 0,
    commands: ['delete'],
    help: 'delete even the latest full backup needed',
  },
  note: {
    type: value.note,
    shown: 'TEXT',
    since: 1,
    commands: ['pin', 'fleet pin', 'fleet retire'],
    help: 'why it is kept',
    helpFor: { 'fleet retire': 'why it is retired' },
  },
  until: {
    type: value.text,
    shown: 'TIME',
    since: 1,
    commands: [
      'pin',
      'fleet pin',
      'events',
      'revert',
      'fleet workflows',
      'fleet audit',
      'fleet report',
    ],
    api: { workflows: ['events', 'revert'] },
    looksLike: 'target',
    help: 'when the pin ends',
    helpFor: {
      'fleet workflows': UNTIL,
      'fleet audit': UNTIL,
      'fleet report': UNTIL,
      events: UNTIL,
      revert: UNTIL,
      'fleet revert': UNTIL,
      'fleet events': UNTIL,
    },
  },
  encrypt: {
    ...flag,
    since: 1,
    commands: ['init', 'import', 'join', 'mirror'],
    helpFor: { mirror: 'seal the copy under a new key, with the new passphrase' },
    help: 'encrypt the repository',
  },
  newPassphraseFile: {
    type: value.path,
    shown: 'PATH',
    since: 1,
    commands: ['passphrase', 'mirror'],
    helpFor: {
      mirror: 'the passphrase of a copy under another key (or set PGMUSTER_NEW_PASSPHRASE)',
    },
    help: 'the new passphrase (or set PGMUSTER_NEW_PASSPHRASE)',
  },
  individual: {
    ...flag,
    short: 'i',
    since: 1,
    commands: ['walsummary'],
    help: 'give each block a line of its own',
  },
  expect: {
    type: value.text,
    shown: 'SEGMENTS',
    since: 1,
    commands: ['archive-get'],
    help: 'the segments that a restore relied on, which must not be missing',
  },
  config: {
    type: value.text,
    shown: 'FILE',
    since: 1,
    commands: ['agent', 'join'],
    help: 'the agent file',
    helpFor: { join: 'the agent file to write or add to (default: /etc/pgmuster/agent.yaml)' },
  },
  recover: {
    ...flag,
    since: 3,
    commands: ['server'],
    help: "begin with a lost server's state, from PGMUSTER_SELF_BACKUP",
  },
  token: {
    ...ofJoin,
    type: value.text,
    shown: 'TOKEN',
    help: 'the invitation, from "pgmuster fleet invite"',
  },
  clusterName: {
    ...ofJoin,
    type: value.name,
    shown: 'NAME',
    help: "the cluster's name in the fleet (default: Patroni's scope, or one from the host's name)",
  },
  backupRoot: {
    ...ofJoin,
    type: value.repository,
    shown: 'PATH',
    help: "where each cluster's repository goes, under its name",
  },
  restoreRoot: {
    ...ofJoin,
    type: value.path,
    shown: 'PATH',
    since: 3,
    help: 'a directory in which the agent may make copies and drills',
  },
  sqlUsername: {
    ...ofJoin,
    type: value.text,
    shown: 'NAME',
    since: 3,
    agent: true,
    help: 'with --remote, the role for rescues and reverts (default: that of -U)',
  },
  configure: {
    ...ofJoin,
    ...flag,
    help: 'set archive_mode and archive_command where they are unset; it restarts nothing',
  },
  beside: {
    type: value.oneOf(['stream', 'command'] as const),
    shown: 'WAY',
    commands: ['init', 'join'],
    since: 3,
    help: 'keep the tool that archives now, and get WAL by a "stream", or by a "command" that calls both',
  },
  takeOver: {
    ...flag,
    commands: ['init', 'join'],
    since: 3,
    help: 'put archive-push in the place of the tool that archives now',
  },

  // Through the API
  selector: {
    type: value.text,
    shown: 'LABELS',
    short: 'l',
    since: 1,
    commands: [
      'fleet status',
      'fleet backup',
      'fleet alerts',
      'fleet groups',
      'fleet tokens',
      'fleet invite',
      'fleet usage',
      'fleet report',
    ],
    looksLike: 'remote',
    help: 'the clusters with these labels, such as env=prod,app=shop',
    helpFor: { 'fleet invite': "labels that the host's clusters get, such as env=prod,app=shop" },
  },
  format: {
    type: value.text,
    shown: 'NAME',
    since: 3,
    commands: ['init', 'import', 'join', 'fleet report'],
    help: "a new repository's format: 2, or 1 to share it with pgmuster 0.2.0 and older",
    helpFor: {
      join: "a new repository's format (default: the newest that the cluster's other agents read)",
      'fleet report': 'json, csv or html; without it, a summary',
    },
  },
  kind: {
    type: value.text,
    shown: 'KIND',
    since: 3,
    commands: ['revert', 'fleet workflows', 'fleet audit'],
    api: { workflows: ['revert'] },
    help: 'only those of this kind, such as backup, drill or restore',
    helpFor: {
      revert:
        'with --since: what the transactions did to the table, which is insert, update, delete or truncate',
      'fleet revert':
        'with --since: what the transactions did to the table, which is insert, update, delete or truncate',
      'fleet audit': 'only backup, restore, retention, workflow, policy, fleet, alert or access',
    },
  },
  state: {
    type: value.text,
    shown: 'STATE',
    since: 3,
    commands: ['fleet workflows'],
    help: 'only those that are queued, running, succeeded, failed or cancelled',
  },
  actor: {
    type: value.text,
    shown: 'NAME',
    since: 3,
    commands: ['fleet audit'],
    help: 'only the entries of tokens and people with this in their name',
  },
  all: { ...flag, since: 1, commands: ['fleet backup'], help: 'every cluster' },
  agent: {
    type: value.name,
    shown: 'NAME',
    since: 1,
    commands: ['join', 'fleet invite'],
    api: { workflows: ['restore', 'open', 'start', 'drill', 'refresh-copy', 'mirror'] },
    looksLike: 'remote',
    help: 'the agent to do it on, which has the cluster in its file',
    helpFor: {
      join: "the agent's name (default: the host's)",
      'fleet invite': "the agent's name, which may be that of one that it enrols or replaces",
    },
  },
  confirm: {
    type: value.text,
    shown: 'CLUSTER',
    since: 1,
    commands: ['fleet retry'],
    api: { workflows: ['restore'] },
    help: "the cluster's name, which allows overwriting it or an earlier copy",
  },
  detach: {
    ...flag,
    since: 1,
    commands: ['fleet retry', 'fleet pin', 'fleet unpin', 'fleet delete'],
    help: "print the workflow's id, and do not follow it",
  },
  role: {
    type: value.oneOf(['viewer', 'operator', 'admin']),
    shown: 'ROLE',
    since: 1,
    commands: ['fleet tokens', 'fleet groups'],
    help: 'viewer, operator or admin',
  },
  slack: {
    ...flag,
    since: 3,
    commands: ['fleet alerts'],
    help: "the URL is that of Slack's incoming webhook, which gets text and not JSON events",
  },
  expiresIn: {
    type: value.duration,
    shown: 'TIME',
    since: 2,
    commands: ['fleet invite'],
    help: 'how long the invitation is valid (default: 1h)',
  },
  wait: {
    ...flag,
    since: 3,
    commands: ['fleet invite'],
    help: 'wait until the host has joined and its agent reports',
  },
  unset: {
    type: value.texts,
    shown: 'NAME',
    since: 3,
    repeatable: true,
    commands: ['fleet label'],
    help: 'take this label away, wherever it comes from',
  },
  reset: {
    ...flag,
    since: 3,
    commands: ['fleet label'],
    help: "go back to the labels of the agents' files and the invitations",
  },
  withDependents: {
    ...flag,
    since: 3,
    commands: ['fleet delete'],
    help: 'delete the backups that depend on it too',
  },
  timezone: {
    type: value.text,
    shown: 'ZONE',
    since: 3,
    commands: ['fleet policies'],
    help: 'the zone of the cron expression that is previewed (default: UTC)',
  },
  perFleet: {
    type: value.countOrNone,
    shown: 'N',
    since: 3,
    commands: ['fleet limits'],
    help: 'how many workflows may run at once in the whole fleet, or none',
  },
  perHost: {
    type: value.countOrNone,
    shown: 'N',
    since: 3,
    commands: ['fleet limits'],
    help: 'how many workflows may run at once on one host, or none',
  },
  prune: {
    ...flag,
    since: 1,
    commands: ['fleet apply'],
    help: 'remove the policies that the file lacks',
  },
  url: {
    type: value.text,
    shown: 'URL',
    since: 1,
    commands: 'fleet',
    looksLike: 'remote',
    help: 'the API (or set PGMUSTER_URL)',
  },
  tokenFile: {
    type: value.text,
    shown: 'PATH',
    since: 1,
    commands: 'fleet',
    help: 'a file with the token (or set PGMUSTER_TOKEN)',
  },

  // Dry runs
  check: {
    ...flag,
    short: 'c',
    since: 0,
    commands: WITH_DRY_RUN,
    api: { workflows: ['restore', 'rescue', 'retention', 'revert', 'upgrade'], field: 'dryRun' },
    help: 'give the plan, and change nothing',
  },
  dryRun: {
    ...flag,
    short: 'n',
    since: 1,
    commands: [
      ...WITH_DRY_RUN,
      'fleet expire',
      'fleet restore',
      'fleet rescue',
      'fleet revert',
      'fleet upgrade',
    ],
    help: 'the same as --check',
  },

  // Places
  backupPath: {
    type: value.repository,
    shown: 'PATH',
    short: 'B',
    ...saved,
    since: 0,
    commands: ON_REPOSITORY,
    help: 'the repository: a directory, s3://BUCKET/PREFIX or azure://CONTAINER/PREFIX',
  },
  passphraseFile: {
    type: value.path,
    shown: 'PATH',
    ...saved,
    since: 1,
    commands: ON_REPOSITORY,
    help: "an encrypted repository's passphrase (or set PGMUSTER_PASSPHRASE)",
  },
  pgdata: {
    type: value.path,
    shown: 'PATH',
    short: 'D',
    ...saved,
    since: 0,
    commands: [
      'init',
      'check',
      'backup',
      'validate',
      'restore',
      'show',
      'status',
      'import',
      'controldata',
      'events',
      'rescue',
      'revert',
      'join',
    ],
    api: { workflows: ['restore', 'open', 'start'] },
    help: 'the data directory',
    helpFor: {
      'fleet open': "the directory of a copy, to open that and not the cluster's own server",
      'fleet start': "the directory of a copy, to start that and not the cluster's own server",
      join: "join only this cluster, and not all of the host's",
      events: LIVE_PGDATA,
      rescue: LIVE_PGDATA,
      revert: LIVE_PGDATA,
      'fleet restore': "make a copy in this directory, in the agent's restoreRoots",
    },
  },
  arclogPath: {
    type: value.path,
    shown: 'PATH',
    short: 'A',
    ...saved,
    since: 0,
    commands: [
      'init',
      'check',
      'backup',
      'validate',
      'restore',
      'drill',
      'show',
      'status',
      'expire',
      'delete',
      'combine',
      'archive-get',
      'events',
      'rescue',
      'revert',
      'join',
    ],
    help: 'the directory that archive_command copies WAL to',
  },
  srvlogPath: {
    type: value.path,
    shown: 'PATH',
    short: 'S',
    ...saved,
    since: 0,
    commands: ['init', 'check', 'backup', 'restore'],
    help: "the server's log directory",
  },
  pgconfPath: {
    type: value.path,
    shown: 'PATH',
    short: 'G',
    ...saved,
    since: 0,
    commands: ['init', 'check', 'backup', 'restore', 'join'],
    help: 'the directory of postgresql.conf',
  },
  jobs: {
    type: value.integer(1, 64),
    shown: 'N',
    short: 'j',
    ...saved,
    since: 1,
    commands: [...READING, 'archive-push', 'archive-get'],
    help: 'worker threads (default: the cores, at most 4)',
  },
  maxRate: {
    type: value.rate,
    shown: 'RATE',
    ...saved,
    since: 1,
    commands: [...READING, 'archive-push', 'archive-get'],
    help: 'limit reads and uploads, such as 50M a second',
  },

  storageTimeout: {
    type: value.duration,
    shown: 'TIME',
    ...saved,
    since: 2,
    commands: WAITING,
    help: 'how long to wait for a bucket that has gone away (default: 15m)',
  },

  // Connections
  host: {
    type: value.text,
    shown: 'HOST',
    short: 'h',
    since: 0,
    agent: true,
    commands: CONNECTING,
    help: "the server's host or socket directory; of several, with commas, the primary is used",
  },
  port: {
    type: value.ports,
    shown: 'PORT',
    short: 'p',
    since: 0,
    agent: true,
    commands: ['init', 'check', 'backup', 'rescue', 'revert', 'stream', 'status', 'join'],
    help: "the server's port",
  },
  username: {
    type: value.text,
    shown: 'NAME',
    short: 'U',
    since: 0,
    agent: true,
    commands: [...CONNECTING, 'drill'],
    help: 'the role to connect as',
  },
  dbname: {
    type: value.text,
    shown: 'NAME',
    short: 'd',
    since: 0,
    agent: true,
    commands: [...CONNECTING, 'drill', 'events'],
    api: { workflows: ['events', 'rescue', 'revert'], field: 'database' },
    help: 'the database, or a connection string',
    helpFor: {
      events: 'only the events of this database',
      'fleet events': 'only the events of this database',
      rescue: 'the database that had the tables',
      revert: 'the database to take changes back in',
      'fleet revert': 'the database to take changes back in',
      'fleet rescue': 'the database that had the tables',
    },
  },
  noPassword: {
    ...flag,
    short: 'w',
    since: 0,
    commands: CONNECTING,
    help: 'never ask for a password',
  },
  password: {
    ...flag,
    short: 'W',
    since: 0,
    commands: ['init', 'check', 'backup', 'restore', 'rescue', 'revert', 'stream'],
    help: 'ask for a password at once',
  },

  remote: {
    ...flag,
    ...saved,
    since: 3,
    commands: ['init', 'check', 'backup', 'stream', 'status', 'join'],
    help: 'use only a replication connection, and no data directory',
  },
  remoteConnection: {
    type: value.text,
    shown: 'CONNINFO',
    since: 3,
    stored: true,
    commands: [],
    help: 'with --remote, the connection for what -h, -p, -U and -d leave unsaid',
  },

  // Streaming
  slot: {
    type: value.slotName,
    shown: 'NAME',
    ...saved,
    since: 2,
    commands: ['stream', 'check', 'status', 'join'],
    help: "the stream's replication slot and application_name (default: pgmuster)",
  },
  synchronous: {
    ...flag,
    since: 2,
    commands: ['stream'],
    help: 'store each commit at once, for synchronous_standby_names',
  },
  dropSlot: { ...flag, since: 2, commands: ['stream'], help: 'remove the slot, and do not stream' },

  // Mirrors and locks
  mirror: {
    type: value.name,
    shown: 'MIRROR',
    since: 2,
    commands: ['restore', 'drill', 'rescue', 'revert', 'validate', 'usage'],
    api: { workflows: ['mirror', 'restore', 'drill'] },
    help: 'take what is damaged or missing from the mirror at this address',
    helpFor: {
      usage: 'measure the mirror at this address too',
      validate: 'mend what is damaged or missing from the mirror at this address',
      'fleet mirror': 'only the mirror of this name, and not all',
      'fleet restore': 'read the mirror of this name, and not the repository',
      'fleet drill': 'read the mirror of this name, and not the repository',
    },
  },
  afterPgUpgrade: {
    ...flag,
    since: 3,
    commands: ['init'],
    help: 'go on in the same repository with a cluster that pg_upgrade has made',
  },
  oldPgdata: {
    type: value.path,
    shown: 'PATH',
    since: 3,
    commands: ['init'],
    help: 'with --after-pg-upgrade: where the old data directory has been moved to, for its last WAL',
  },
  lockDays: {
    type: value.integer(1, 36_500),
    shown: 'N',
    since: 2,
    commands: ['init', 'mirror'],
    looksLike: 'lock',
    help: 'keep all that a backup needs under Object Lock for N days after it',
  },
  asOf: {
    type: value.text,
    shown: 'TIME',
    since: 2,
    commands: [
      'show',
      'status',
      'validate',
      'restore',
      'drill',
      'events',
      'rescue',
      'revert',
      'combine',
      'extract-logs',
      'archive-get',
      'mirror',
      'usage',
    ],
    looksLike: 'target',
    help: 'read a bucket that keeps versions as it was at this time, or this long ago',
  },

  // Accidents
  since: {
    type: value.text,
    shown: 'TIME',
    since: 2,
    commands: [
      'events',
      'revert',
      'usage',
      'fleet usage',
      'fleet workflows',
      'fleet audit',
      'fleet report',
    ],
    api: { workflows: ['events', 'revert'] },
    looksLike: 'target',
    help: 'from this time on, or from this long ago, such as 2h (default: 7d)',
    helpFor: {
      usage:
        'show the days from this time on, or from this long ago (default: 14d; with --json, all)',
      'fleet usage': 'show the days from this time on, or from this long ago (default: 30d)',
      revert:
        'take back the transactions from this time on, or from this long ago, that --table and --kind pick',
      'fleet revert':
        'take back the transactions from this time on, or from this long ago, that --table and --kind pick',
      'fleet workflows': ALL_SINCE,
      'fleet audit': ALL_SINCE,
      'fleet report': 'the beginning of the period: a time, a date, or an age such as 30d',
    },
  },
  minRows: {
    type: value.rowCount,
    shown: 'N',
    since: 2,
    commands: ['events'],
    api: { workflows: ['events'] },
    help: 'the fewest rows that make a delete or an update an event (default: 1000)',
  },
  table: {
    type: value.texts,
    shown: 'NAME',
    since: 2,
    repeatable: true,
    commands: ['events', 'rescue', 'revert'],
    api: { workflows: ['events', 'rescue', 'revert'], field: 'tables' },
    looksLike: 'part',
    help: 'a table, by the name that it had then',
    helpFor: {
      revert:
        'with --xid, take back only this table; with --since, the table that picks the transactions',
      'fleet revert':
        'with --xid, take back only this table; with --since, the table that picks the transactions',
    },
  },
  xid: {
    type: value.xids,
    shown: 'XID',
    since: 3,
    repeatable: true,
    commands: ['events', 'revert', 'fleet events'],
    api: { workflows: ['revert'], field: 'xids' },
    looksLike: 'target',
    help: 'a transaction, which "pgmuster events" names; give several with commas',
    helpFor: { events: WHOLE_TRANSACTION, 'fleet events': WHOLE_TRANSACTION },
  },
  by: {
    type: value.oneOf(EVENT_GROUPINGS),
    shown: 'WHAT',
    since: 3,
    commands: ['events', 'fleet events'],
    help: 'a line for each transaction, or for each table with the totals of all transactions over time',
  },
  exceptTable: {
    type: value.texts,
    shown: 'NAME',
    since: 3,
    repeatable: true,
    commands: ['revert'],
    api: { workflows: ['revert'], field: 'exceptTables' },
    looksLike: 'part',
    help: 'leave this table as it is',
  },
  onConflict: {
    type: value.oneOf(CONFLICT_CHOICES),
    shown: 'CHOICE',
    since: 3,
    commands: ['revert'],
    api: { workflows: ['revert'] },
    help: 'if a row has changed since: refuse the whole revert (the default), skip that row, or overwrite it',
  },
  lockTimeout: {
    type: value.duration,
    shown: 'TIME',
    since: 3,
    commands: ['revert'],
    api: { workflows: ['revert'] },
    help: 'how long to wait for a row that another transaction holds (default: 5s)',
  },
  yes: {
    ...flag,
    since: 3,
    commands: ['revert', 'fleet revert'],
    help: 'write without asking',
  },
  schema: {
    type: value.texts,
    shown: 'NAME',
    since: 3,
    repeatable: true,
    commands: ['rescue'],
    api: { workflows: ['rescue'], field: 'schemas' },
    looksLike: 'part',
    help: 'a whole schema, by the name that it had then',
  },
  into: {
    type: value.text,
    shown: 'SCHEMA',
    since: 2,
    commands: ['rescue'],
    api: { workflows: ['rescue'] },
    looksLike: 'part',
    help: 'put the tables into this new schema of the running database',
  },
  onlyDatabase: {
    type: value.texts,
    shown: 'NAME',
    since: 2,
    repeatable: true,
    commands: ['restore'],
    looksLike: 'part',
    help: 'restore only this database, into an empty directory',
  },

  // Patroni
  patroniUrl: {
    ...ofPatroni,
    type: value.httpAddress,
    shown: 'URL',
    help: "the REST API of the server's Patroni",
  },
  patroniMember: {
    ...ofPatroni,
    type: value.text,
    shown: 'NAME',
    help: "its name in Patroni's cluster, if that cannot be found out",
  },
  patroniCaFile: { ...patroniFile, help: "the certificate authority of Patroni's API" },
  patroniCertFile: { ...patroniFile, help: "a client certificate for Patroni's API" },
  patroniKeyFile: { ...patroniFile, help: "that certificate's key" },

  // Output
  json: { ...flag, since: 1, commands: 'all', help: 'print the result, or the error, as JSON' },
  progress: {
    ...flag,
    short: 'P',
    since: 0,
    commands: 'all',
    help: 'show the progress, the rate and the time left',
  },
  verbose: { ...flag, short: 'v', since: 0, commands: 'all', help: 'say more' },
  quiet: { ...flag, short: 'q', since: 0, commands: 'all', help: 'say only warnings and errors' },
  debug: { ...flag, short: '!', since: 0, commands: 'all', help: 'add details for a bug report' },
  version: { ...flag, short: 'V', since: 1, commands: 'all', help: 'print the version' },
  help: { ...flag, short: '?', since: 1, commands: 'all', help: 'print the help' },
} as const satisfies Record<string, Option>;

type Table = typeof OPTIONS;
export type OptionName = keyof Table;

type ValueOf<Name extends OptionName> =
  Table[Name]['type'] extends value.ValueType<infer T> ? T : never;

/** The values of the options whose entry fits `Filter`, each of which may be unset. */
type ValuesWhere<Filter> = {
  -readonly [Name in OptionName as Table[Name] extends Filter ? Name : never]?: ValueOf<Name>;
};

export type Options = ValuesWhere<object>;

/** What pg_rman.ini and the environment can set. */
export type Settings = ValuesWhere<{ stored: true }>;

/** The options that the engine's request for a command has as they are. */
export type VerbatimOptions<Command extends CommandName> = {
  readonly [
    Name in OptionName as Table[Name] extends { verbatim: true; commands: readonly (infer Of)[] }
      ? Command extends Of
        ? Name
        : never
      : never
  ]?: ValueOf<Name>;
};

type FieldOf<Name extends OptionName, Workflow> = Table[Name] extends {
  type: { wire: value.Wire };
  api: { workflows: readonly (infer Of)[] };
}
  ? Workflow extends Of
    ? Table[Name] extends { api: { field: infer Field extends string } }
      ? Exclude<Field, `${string}.${string}`>
      : Name
    : never
  : never;

/** The fields that a workflow's request gets from the table. */
export type RequestFields<Workflow extends string> = {
  -readonly [Name in OptionName as FieldOf<Name, Workflow>]?: ValueOf<Name>;
};
