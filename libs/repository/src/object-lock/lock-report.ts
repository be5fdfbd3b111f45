import { formatIsoTime } from '#common/time';

/** What one run has seen while it extended locks. */
export interface Extension {
  /** Until when each part of the repository must be locked. */
  readonly wanted: readonly number[];
  /** The same, for the parts that this run has looked at. */
  readonly extended: readonly number[];
  readonly seen: number;
  /** The keys that a backup needs, and that were not found. */
  readonly gone: readonly string[];
  /** The manifests could be opened, which takes the passphrase. */
  readonly hasManifests: boolean;
  /** The bucket listed old versions. Of an overwritten object, one of those is the real one. */
  readonly hasOldVersions: boolean;
}

/** Only a run that has seen all that the manifests name says that all is locked. */
export function reportOn(extension: Extension): ['info' | 'warning', string] {
  const { wanted, extended, seen, gone, hasManifests, hasOldVersions } = extension;
  if (gone.length > 0) {
    return [
      'warning',
      `${gone.length} object(s) that a backup needs are gone, hidden or damaged, such as "${gone[0]}": run "pgmuster validate --recheck", and find out who has changed the bucket`,
    ];
  }

  const [earliest, latest] = [Math.min(...extended), Math.max(...extended)];
  const done = `has extended the locks of ${seen} object(s), up to ${formatIsoTime(latest)}`;
  if (!hasOldVersions) {
    return [
      'warning',
      `${done}; without s3:ListBucketVersions, an object that somebody has overwritten goes unnoticed`,
    ];
  }
  if (!hasManifests) {
    return [
      'info',
      `${done}; without the passphrase, it is unknown whether the backups need others`,
    ];
  }
  if (extended.length < wanted.length) return ['info', done];

  const more =
    latest > earliest ? `, and what the latest needs until ${formatIsoTime(latest)}` : '';
  return ['info', `all that the backups need is locked until ${formatIsoTime(earliest)}${more}`];
}
