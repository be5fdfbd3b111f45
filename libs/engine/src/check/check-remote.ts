import type { RemoteBackupSettings } from '../backup/backup-settings.js';
import { notYet } from '../backup/remote/not-yet.js';
import type { Operation } from '../operation.js';
import type { Finding } from './finding.js';

/** Tries everything that backups over a replication connection rest on. */
export function checkRemoteSetUp(
  _op: Operation,
  _settings: RemoteBackupSettings,
  _slot?: string,
  _maxAge?: string,
): Promise<Finding[]> {
  return Promise.reject(notYet());
}
