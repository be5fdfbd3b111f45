import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';

import type { Listed } from '../capabilities.js';
import type { ObjectInfo } from '../object-store.js';
import type { Bucket } from './bucket.js';
import { formatS3Address } from './s3-location.js';
import { versioningOf } from './s3-versioning.js';
import { listVersions, type Version } from './version-listing.js';

/** Which version of each object a bucket showed at one moment. */
export class PastView {
  /** The past does not change, so a listing answers for the reads that follow it. */
  private readonly known = new Map<string, Version | undefined>();
  private hasVersions = false;

  constructor(
    private readonly bucket: Bucket,
    private readonly moment: number,
  ) {}

  async find(key: string): Promise<Version | undefined> {
    if (this.known.has(key)) return this.known.get(key);
    for await (const page of this.pages(key)) if (page.length > 0) break;
    if (!this.known.has(key)) this.known.set(key, undefined);
    return this.known.get(key);
  }

  async stat(key: string): Promise<ObjectInfo | undefined> {
    const version = await this.find(key);
    return version && { key, size: version.size, modifiedAt: version.at };
  }

  /** A folder is listed if it has ever held anything. */
  async *pages(prefix: string, delimiter?: '/', after?: string): AsyncGenerator<Listed[], void> {
    await this.assertVersioned();
    let settled: string | undefined;
    for await (const { versions, folders } of listVersions(this.bucket, prefix, delimiter, after)) {
      const listed: Listed[] = folders.map((key) => ({ key, tag: '', size: 0, modifiedAt: 0 }));
      for (const version of versions) {
        const { key, tag, size, at, isDeletion } = version;
        if (at > this.moment || key === settled || key === after) continue;
        settled = key;
        this.known.set(key, isDeletion ? undefined : version);
        if (!isDeletion) listed.push({ key, tag, size, modifiedAt: at });
      }
      yield listed.sort((a, b) => (a.key < b.key ? -1 : 1));
    }
  }

  refuseChange(): never {
    throw new PgmusterError(
      'PERMISSION_DENIED',
      `the bucket is read as it was at ${formatIsoTime(this.moment)}, so nothing can be written to it`,
      {
        facts: { path: formatS3Address(this.bucket.location) },
        hint: '"pgmuster mirror --as-of TIME NEW_PLACE" makes a repository of that state.',
      },
    );
  }

  /** For credentials that may not ask. An object that was stored without versioning has the id "null". */
  private async showsVersions(): Promise<boolean> {
    for await (const { versions } of listVersions(this.bucket, '')) {
      if (versions.some(({ id }) => id && id !== 'null')) return true;
    }
    return false;
  }

  private async assertVersioned(): Promise<void> {
    if (this.hasVersions) return;
    const versioning = await versioningOf(this.bucket);
    this.hasVersions = versioning ? versioning !== 'off' : await this.showsVersions();
    if (this.hasVersions) return;
    const { location } = this.bucket;
    throw new PgmusterError(
      'UNSUPPORTED_STORAGE',
      `the bucket "${location.bucket}" keeps no versions, so its past cannot be read`,
      {
        facts: { path: formatS3Address(location) },
        hint: 'Leave --as-of out. To go back in the database, give --recovery-target-time.',
      },
    );
  }
}
