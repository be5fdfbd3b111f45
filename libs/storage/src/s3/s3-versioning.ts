import type { LifecycleRule } from '@aws-sdk/client-s3';

import { hasCode } from '#common/errors';

import type { BucketRules, Change, Lifecycle, Versioning } from '../versioning.js';
import { LOCK_MODE, type Bucket } from './bucket.js';
import { ignoring } from './s3-errors.js';
import { listVersions } from './version-listing.js';

/** A key whose newest version is a delete marker answers MethodNotAllowed. */
const ABSENT = ['NoSuchKey', 'NoSuchVersion', 'MethodNotAllowed'];
/** Amazon's word for an object without a lock, and Ceph's. */
const UNLOCKED = ['NoSuchObjectLockConfiguration', 'ObjectLockConfigurationNotFoundError'];
const ARCHIVE_CLASSES = /^(GLACIER|DEEP_ARCHIVE)$/;

export class S3Versioning implements Versioning {
  readonly asOf: number | undefined;

  constructor(private readonly bucket: Bucket) {
    const { asOf } = bucket.location;
    this.asOf = asOf === undefined ? undefined : Date.parse(asOf);
  }

  lockNew(until: (key: string) => Promise<number | undefined>): void {
    this.bucket.lockOf = until;
  }

  async lockedUntil(key: string, VersionId?: string): Promise<number | undefined> {
    const reply = await this.bucket.persist(key, (s3) =>
      s3
        .getObjectRetention({ ...this.bucket.at(key), VersionId })
        .catch(ignoring(...ABSENT, ...UNLOCKED)),
    );
    return reply?.Retention?.RetainUntilDate?.getTime();
  }

  async extendLock(key: string, until: number, VersionId?: string): Promise<boolean> {
    const { bucket } = this;
    const Retention = { Mode: LOCK_MODE, RetainUntilDate: new Date(until) } as const;
    try {
      const reply = await bucket.persist(key, (s3) =>
        s3
          .putObjectRetention({ ...bucket.at(key), VersionId, Retention })
          .catch(ignoring(...ABSENT)),
      );
      return reply !== undefined;
    } catch (error) {
      // A store refuses to shorten a lock, each in its own words.
      if (!isRefusal(error) || ((await this.lockedUntil(key, VersionId)) ?? 0) < until) throw error;
      return true;
    }
  }

  async oldVersions(prefix: string): Promise<Map<string, string[]> | undefined> {
    const pages = await unlessRefused(Array.fromAsync(listVersions(this.bucket, prefix)));
    if (!pages) return undefined;
    const old = new Map<string, string[]>();
    for (const { key, id, isLatest, isDeletion } of pages.flatMap((page) => page.versions)) {
      if (!isLatest && !isDeletion) old.set(key, [...(old.get(key) ?? []), id]);
    }
    return old;
  }

  async changesOf(key: string): Promise<Change[]> {
    const first = await unlessRefused(listVersions(this.bucket, key).next());
    return first?.done === false ? first.value.versions.filter((one) => one.key === key) : [];
  }

  async rules(): Promise<BucketRules> {
    const { bucket } = this;
    const { bucket: Bucket, prefix } = bucket.location;
    const [versioning, lock, lifecycle] = await Promise.all([
      versioningOf(bucket),
      unlessRefused(
        bucket.persist('', async (s3) => {
          const reply = await s3
            .getObjectLockConfiguration({ Bucket })
            .catch(ignoring(...UNLOCKED));
          return reply?.ObjectLockConfiguration ?? {};
        }),
      ),
      unlessRefused(
        bucket.persist('', async (s3) => {
          const reply = await s3
            .getBucketLifecycleConfiguration({ Bucket })
            .catch(ignoring('NoSuchLifecycleConfiguration'));
          return judgeLifecycle(reply?.Rules ?? [], prefix);
        }),
      ),
    ]);
    return {
      versioning,
      locks: lock && lock.ObjectLockEnabled === 'Enabled',
      locksByDefault: lock?.Rule?.DefaultRetention !== undefined,
      lifecycle,
    };
  }
}

/** Undefined when the credentials may not ask. */
export function versioningOf(bucket: Bucket): Promise<BucketRules['versioning']> {
  return unlessRefused(
    bucket.persist('', async (s3) => {
      const { Status } = await s3.getBucketVersioning({ Bucket: bucket.location.bucket });
      return Status === undefined ? 'off' : Status === 'Enabled' ? 'enabled' : 'suspended';
    }),
  );
}

/** Our objects have no tags, so a rule that asks for one passes them over. */
function judgeLifecycle(rules: readonly LifecycleRule[], own: string): Lifecycle {
  const harmful: Array<Lifecycle['harmful'][number]> = [];
  const archiving: Array<Lifecycle['archiving'][number]> = [];
  const days: number[] = [];

  for (const rule of rules) {
    const { ID = '', Status, Filter, Expiration, Transitions = [] } = rule;
    const filter = { ...Filter, ...Filter?.And };
    const prefix = filter.Prefix ?? rule.Prefix ?? '';
    const applies = own.startsWith(prefix) || prefix.startsWith(own);
    if (Status !== 'Enabled' || !applies || filter.Tag || filter.Tags?.length) continue;

    const frozen = Transitions.find(({ StorageClass = '' }) => ARCHIVE_CLASSES.test(StorageClass));
    const effect = Expiration?.Days
      ? `removes objects after ${Expiration.Days} day(s)`
      : Expiration?.Date
        ? `removes objects from ${Expiration.Date.toISOString().slice(0, 10)} on`
        : frozen && `moves objects to ${frozen.StorageClass}`;
    if (effect) harmful.push({ id: ID, prefix: prefix.slice(own.length), effect });

    for (const { StorageClass = '', NoncurrentDays = 0 } of rule.NoncurrentVersionTransitions ??
      []) {
      if (!ARCHIVE_CLASSES.test(StorageClass)) continue;
      archiving.push({
        id: ID,
        effect: `moves old versions to ${StorageClass} after ${NoncurrentDays} day(s)`,
      });
    }

    const { NoncurrentDays, NewerNoncurrentVersions } = rule.NoncurrentVersionExpiration ?? {};
    const isPartial =
      !own.startsWith(prefix) || filter.ObjectSizeGreaterThan || filter.ObjectSizeLessThan;
    if (NoncurrentDays && !NewerNoncurrentVersions && !isPartial) days.push(NoncurrentDays);
  }
  return { harmful, archiving, oldVersionDays: days.length === 0 ? null : Math.min(...days) };
}

function isRefusal(error: unknown): boolean {
  return hasCode(error, 'PERMISSION_DENIED', 'UNSUPPORTED_STORAGE', 'IO_ERROR');
}

function unlessRefused<T>(request: Promise<T>): Promise<T | undefined> {
  return request.catch((error: unknown) => (isRefusal(error) ? undefined : Promise.reject(error)));
}
