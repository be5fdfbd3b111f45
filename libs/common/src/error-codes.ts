export interface ErrorKind {
  /** What the command line exits with. The codes from 1 to 26 are pg_rman's. */
  readonly exit: number;
  /** What the API answers with, if a request itself can fail so. */
  readonly status?: number;
  readonly cause: string;
  readonly cure: string;
}

/** Every error that pgmuster reports. docs/errors.md is made from this. */
const KINDS = {
  NO_COMMAND: {
    exit: 1,
    cause: 'A repository was named, but no command. With neither, the code is INVALID_ARGUMENT.',
    cure: 'Name one; `pgmuster --help` lists them.',
  },
  CONTROL_FILE_MISSING: {
    exit: 1,
    cause: 'The directory holds no cluster.',
    cure: 'Give the data directory.',
  },
  REPOSITORY_NOT_EMPTY: {
    exit: 2,
    cause: '`init` found files in its place.',
    cure: 'Choose a new or empty place. A repository needs no second `init`.',
  },
  IO_ERROR: {
    exit: 10,
    cause: 'A file could not be read or written.',
    cure: 'Check the path, its mount and the disk.',
  },
  STORAGE_UNAVAILABLE: {
    exit: 10,
    cause: 'The bucket did not answer, or refused.',
    cure: 'Check the endpoint and the network, and run it again.',
  },
  UNSUPPORTED_STORAGE: {
    exit: 10,
    cause: 'The storage lets two writers create one name.',
    cure: 'Use storage that has hard links, or conditional writes.',
  },
  DISK_FULL: {
    exit: 10,
    cause: 'A disk or a quota is full, or a restore would not fit.',
    cure: 'Free some space, and run it again.',
  },
  PERMISSION_DENIED: {
    exit: 10,
    cause: 'This user may not read or write a file or the bucket.',
    cure: 'Run it as the owner of the cluster and the repository.',
  },
  WRONG_CLUSTER: {
    exit: 10,
    cause: "A directory, a server or a WAL file is another cluster's.",
    cure: 'Check the paths and the port. After pg_upgrade, run `pgmuster init --after-pg-upgrade`. Any other cluster needs a repository of its own.',
  },
  NO_PARENT_BACKUP: {
    exit: 10,
    cause: 'An INCR or ARCH has no validated backup to build on.',
    cure: 'Validate, or take a full backup.',
  },
  CLUSTER_NOT_READY: {
    exit: 10,
    cause: 'The server is not set up for backups.',
    cure: '`pgmuster check` says what is missing.',
  },
  UNSUPPORTED_CLUSTER: {
    exit: 10,
    cause: "The cluster's version or layout is one that pgmuster does not handle.",
    cure: 'The message names it; see [limits](limits.md).',
  },
  STANDBY_NOT_READY: {
    exit: 10,
    cause: 'The standby to back up from is behind, promoted, or no standby.',
    cure: 'Check its replication, or back up from the primary.',
  },
  SNAPSHOT_FAILED: {
    exit: 10,
    cause: 'The snapshot script failed, or gave a wrong directory.',
    cure: 'Run it by hand; see [snapshots](snapshots.md).',
  },
  WAL_CONFLICT: {
    exit: 10,
    cause: 'Other WAL is already stored under that name.',
    cure: 'Turn archiving off on the copy, and [take its WAL out](wal.md#a-copy-has-archived-here). After a volume was rolled back, see [restoring](restoring.md#wal-that-only-the-host-has).',
  },
  DESTINATION_REFUSED: {
    exit: 10,
    cause: 'A restore must not, or cannot, write there.',
    cure: 'Choose another directory, or map the tablespace.',
  },
  SERVER_CONTROL_FAILED: {
    exit: 10,
    cause: 'The server could not be started or stopped.',
    cure: "Check the path of PostgreSQL's programs, and the server's log.",
  },
  RECOVERY_FAILED: {
    exit: 10,
    cause: 'The restored server stopped before its target.',
    cure: 'Mend what its log says and start it again, or undo the restore.',
  },
  WRONG_LANDING: {
    exit: 10,
    cause: 'The recovery ended elsewhere than the plan said.',
    cure: 'Find what changed its settings or WAL and restore again, or undo the restore.',
  },
  NO_WAY_BACK: {
    exit: 10,
    cause: 'No replaced cluster is kept for an undo.',
    cure: 'Restore the old timeline instead.',
  },
  PATRONI_FAILED: {
    exit: 10,
    cause: 'Patroni refused a request, or its cluster is not as the work needs it.',
    cure: 'Check `patroniUrl` and its credentials, and see `patronictl list`.',
  },
  PATRONI_PAUSED: {
    exit: 10,
    cause: 'A restore of a Patroni cluster has not finished, and has left Patroni paused.',
    cure: 'Retry the workflow, or undo it. Do not resume Patroni by hand before that.',
  },
  QUEUE_UNAVAILABLE: {
    exit: 10,
    status: 503,
    cause: 'The queue does not answer.',
    cure: "Check Redis or PostgreSQL, and the queue's address.",
  },
  JOB_LOST: {
    exit: 10,
    cause: "A step's job is gone from the queue, or stalled too often.",
    cure: 'Retry the workflow.',
  },
  SERVER_LOST: {
    exit: 10,
    cause: 'The workflow was open in the backup from which the server was recovered.',
    cure: 'Look at the cluster, since the agent may have finished. Then start a new one.',
  },
  SERVER_REPLACED: {
    exit: 10,
    cause: 'This server was taken for lost, and a recovered one uses its queue.',
    cure: 'Leave it stopped; see [the guide](lost-server.md#if-it-goes-otherwise).',
  },
  JOB_REFUSED: {
    exit: 10,
    cause: 'An agent did not run a job: it was not signed for it, too old, or out of turn.',
    cure: "Check the agent's server key and clock, and ask again.",
  },
  AGENT_OFFLINE: {
    exit: 10,
    cause: "The workflow's agent has been silent too long.",
    cure: 'Start the agent, and retry the workflow.',
  },
  WORKFLOW_FAILED: {
    exit: 10,
    cause: 'Some clusters of a fleet backup failed.',
    cure: 'See their workflows. A retry runs only those.',
  },
  INTERNAL_ERROR: {
    exit: 10,
    cause: 'A bug in pgmuster.',
    cure: 'Run it again with `--debug`, and report the output.',
  },
  INVALID_ARGUMENT: {
    exit: 12,
    status: 400,
    cause: 'An option or operand is wrong or missing, or belongs to another command.',
    cure: 'See `pgmuster COMMAND --help`.',
  },
  INVALID_SETTINGS: {
    exit: 12,
    cause: 'A settings file or variable is wrong.',
    cure: 'Mend the line that the message names.',
  },
  PASSPHRASE_REQUIRED: {
    exit: 12,
    cause: 'The repository is encrypted, and no passphrase was given.',
    cure: 'Name its file, or set `PGMUSTER_PASSPHRASE`.',
  },
  WRONG_PASSPHRASE: {
    exit: 12,
    cause: 'The passphrase does not open the repository.',
    cure: 'Check the file or the variable.',
  },
  INVALID_REQUEST: {
    exit: 12,
    status: 400,
    cause: 'A request has an unknown field or a wrong value.',
    cure: '`/docs` describes each request.',
  },
  BODY_TOO_LARGE: {
    exit: 12,
    status: 413,
    cause: 'A request is larger than 1 MB.',
    cure: 'Send less.',
  },
  UNAUTHORIZED: {
    exit: 12,
    status: 401,
    cause: 'The token is missing, wrong or revoked.',
    cure: 'Use a valid token.',
  },
  FORBIDDEN: {
    exit: 12,
    status: 403,
    cause: "The token's role or selector does not allow it.",
    cure: 'Ask an admin; see [security](security.md#tokens).',
  },
  TOO_MANY_REQUESTS: {
    exit: 12,
    status: 429,
    cause: 'Too many bad tokens came from this address.',
    cure: 'Wait as long as `Retry-After` says.',
  },
  CONFLICT: {
    exit: 12,
    status: 409,
    cause: 'The present state does not allow it.',
    cure: 'The message says what stands in the way.',
  },
  BACKUP_NEEDED: {
    exit: 12,
    cause: 'The latest point, a pin, a reader or another backup needs that backup.',
    cure: 'The message says which, and the hint what to do first.',
  },
  NOT_FOUND: {
    exit: 12,
    status: 404,
    cause: 'There is no such workflow, backup, policy, token or route.',
    cure: 'List them, and check the name.',
  },
  CLUSTER_NOT_FOUND: {
    exit: 12,
    status: 404,
    cause: 'No agent has reported such a cluster, or the token may not see it.',
    cure: 'Check the name, and start its agent.',
  },
  AGENT_NOT_FOUND: {
    exit: 12,
    status: 404,
    cause: 'That agent does not serve the cluster.',
    cure: 'Add the cluster to its file.',
  },
  AGENT_AMBIGUOUS: {
    exit: 12,
    status: 400,
    cause: 'Several hosts could take the restore.',
    cure: 'Name the agent.',
  },
  CONFIRMATION_REQUIRED: {
    exit: 12,
    status: 400,
    cause: 'The request would overwrite or remove a cluster.',
    cure: "Confirm it with the cluster's name.",
  },
  IDEMPOTENCY_KEY_REUSED: {
    exit: 12,
    status: 422,
    cause: 'The key was used for another request.',
    cure: 'Use a new key.',
  },
  INTERRUPTED: { exit: 13, cause: 'The process got SIGINT or SIGTERM.', cure: 'Run it again.' },
  CANCELLED: {
    exit: 13,
    cause: 'Someone cancelled the workflow.',
    cure: 'Retry it if it is still wanted.',
  },
  QUERY_FAILED: {
    exit: 14,
    cause: 'The server refused a query.',
    cure: "Give the role [its grants](settings.md#connections), or see the server's log.",
  },
  CONNECTION_FAILED: {
    exit: 15,
    status: 503,
    cause: 'PostgreSQL or the API cannot be reached.',
    cure: 'Check the host, the port, the password and `pg_hba.conf`.',
  },
  DELIVERY_FAILED: {
    exit: 15,
    status: 424,
    cause: "An alert's receiver has not taken a test.",
    cure: 'The message says why; see [alerts](alerts.md#when-one-does-not-arrive).',
  },
  UNSUPPORTED_POOLER: {
    exit: 15,
    cause:
      'The connection goes through a pooler that cannot carry it: one in statement mode, or a stream.',
    cure: "Give the server's own host and port.",
  },
  SESSION_LOST: {
    exit: 15,
    cause: 'The connection broke during a backup.',
    cure: "See the server's log, and run it again.",
  },
  WAL_NOT_ARCHIVED: {
    exit: 20,
    cause: "The archiver did not deliver the backup's WAL in time.",
    cure: '`pgmuster check` tries the archiver.',
  },
  NO_USABLE_BACKUP: {
    exit: 21,
    cause: 'No backup ends before the target, or the named one cannot be used.',
    cure: 'Choose a later target or another backup.',
  },
  TIMELINE_NOT_FOUND: {
    exit: 21,
    cause: 'There is no such timeline.',
    cure: '`pgmuster show windows` lists them.',
  },
  GENERATION_UNCLEAR: {
    exit: 21,
    cause: 'The cluster from before pg_upgrade has written WAL since the upgraded one last did.',
    cure: 'Name the one that you mean with `--generation`.',
  },
  TIMELINE_AMBIGUOUS: {
    exit: 21,
    cause: 'The time lies in a stretch that the cluster has abandoned.',
    cure: 'Name the timeline.',
  },
  TARGET_UNREACHABLE: {
    exit: 21,
    cause: 'The WAL does not hold the target.',
    cure: 'Leave the target out, or take an ARCH backup first.',
  },
  NOT_AT_TARGET: {
    exit: 21,
    cause: 'There was no database or table of that name at the target.',
    cure: 'Give the name that it had then, or an earlier target from `pgmuster events`.',
  },
  RESCUE_FAILED: {
    exit: 21,
    cause: 'The tables cannot be brought back whole, or not without touching what exists.',
    cure: 'Follow the hint, or restore the whole database with `--only-database`.',
  },
  REVERT_CONFLICT: {
    exit: 21,
    cause: 'Some rows have changed since the accident, so the revert has written nothing.',
    cure: 'Read the file of conflicts, and choose with `--on-conflict skip` or `overwrite`.',
  },
  REVERT_REFUSED: {
    exit: 21,
    cause: 'The revert cannot be proven right, or could not get its locks. It has written nothing.',
    cure: 'Follow the hint. `--except-table` leaves a table out, and `rescue` brings its old rows back beside it.',
  },
  REPOSITORY_NOT_FOUND: {
    exit: 22,
    cause: 'There is no repository at that address.',
    cure: 'Check the address and its mount.',
  },
  OLD_CATALOG: {
    exit: 22,
    cause: 'The directory is a pg_rman catalog.',
    cure: '[Import it](pg_rman.md).',
  },
  IMPORT_INCOMPLETE: {
    exit: 22,
    cause: "Some of pg_rman's backups could not be imported.",
    cure: 'Keep the old catalog, and take a full backup.',
  },
  FORMAT_TOO_OLD: {
    exit: 22,
    cause: 'The repository has format 1, and this needs format 2.',
    cure: 'Run `pgmuster upgrade`.',
  },
  FORMAT_TOO_NEW: {
    exit: 22,
    cause: 'A later pgmuster wrote the repository.',
    cure: 'Upgrade this host.',
  },
  CORRUPT_DATA: {
    exit: 22,
    cause: 'Stored bytes are not what was written.',
    cure: 'Check the storage, run `pgmuster validate --recheck`, and take a full backup.',
  },
  BACKUP_CORRUPT: {
    exit: 22,
    cause: 'A backup failed its validation.',
    cure: 'Take a full backup. After a repair, `pgmuster validate --recheck` clears the mark.',
  },
  CHAIN_BROKEN: {
    exit: 22,
    cause: 'A backup that this one builds on is corrupt or gone.',
    cure: 'Repair the storage and validate again, or restore from another backup.',
  },
  WAL_GAP: {
    exit: 22,
    cause: 'WAL is missing, damaged, or was written under `wal_level = minimal`.',
    cure: 'Put it back, aim before it, or take a new backup.',
  },
  DRILL_FAILED: {
    exit: 22,
    cause: 'The restored copy failed a check.',
    cure: 'Run the same check on the live cluster, and take a full backup if it passes there.',
  },
  SCRIPT_FAILED: {
    exit: 22,
    cause: "A named copy's script failed, ran out of time, or ran no statement on the new copy.",
    cure: "Read `script.log` in the copy's directory, mend the script, and refresh the copy again.",
  },
  LOCKED: {
    exit: 23,
    cause: 'Another backup, delete or restore is running.',
    cure: 'Wait for it. Nothing needs unlocking.',
  },
  LEASE_LOST: {
    exit: 23,
    cause: 'The process stalled until its lease had passed.',
    cure: 'Run it again.',
  },
  BLOCK_SIZE_MISMATCH: {
    exit: 24,
    cause: "The cluster's pages are not 8 kB.",
    cure: 'None: such a build is not supported.',
  },
  SERVER_RUNNING: {
    exit: 25,
    cause: 'A server runs on the destination.',
    cure: 'Stop it, or restore elsewhere.',
  },
  PID_FILE_INVALID: {
    exit: 26,
    cause: '`postmaster.pid` cannot be read.',
    cure: 'Make sure that no server runs there, and remove the file.',
  },
};

export type ErrorCode = keyof typeof KINDS;

export const ERRORS: Readonly<Record<ErrorCode, ErrorKind>> = KINDS;

export function isErrorCode(value: unknown): value is ErrorCode {
  return typeof value === 'string' && Object.hasOwn(ERRORS, value);
}
