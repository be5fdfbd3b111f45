/** In a data directory: what a second restore must know of the first. No backup holds it. */
export const RESTORE_MARKER = 'pgmuster_restore.json';

/** In a data directory: pg_control while a restore is at work, so that no server starts there. */
export const HELD_BACK_CONTROL_FILE = 'global/pg_control.restoring';

/** In a data directory: the output of a server that a restore has started. No backup holds it. */
export const RESTORE_LOG = 'pgmuster_server.log';

/** In a backup, settings files from outside the data directory lie in this folder under their whole path. */
export const EXTERNAL_FILES = 'pgmuster_external';

/** In a data directory that has only some of its cluster's data. It is never backed up, and archives nothing. */
export const PARTIAL_MARKER = 'pgmuster_partial';
