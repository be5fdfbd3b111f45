import type { ArchiverSettings } from '../conf/archiver.js';
import type { Session } from './session.js';

/** With archive_mode off, archive_command reads "(disabled)". archive_library came with PostgreSQL 15. */
export function readArchiverSettings(session: Session): Promise<ArchiverSettings> {
  return session.one<{ command: string; library: string }>(
    `SELECT coalesce(nullif(current_setting('archive_command'), '(disabled)'), '') AS command,
            coalesce(current_setting('archive_library', true), '') AS library`,
  );
}
