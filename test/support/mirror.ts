import { inject } from 'vitest';

import { LOCKING_BUCKET as Bucket, startMinio, type RealStore } from '../../sandbox/real-stores.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { Site, createTable, insertRows, rowsOf } from './site.js';

/** The same cluster, with another repository. */
export function through(site: Site, repository: string, env = {}) {
  const { BACKUP_PATH: _, ...own } = site.env;
  return new Site(site.sandbox, site.cluster, repository, { ...own, ...env });
}

/** Changes the table `t`, and takes a validated backup of each mode. */
export async function grow(site: Site, ...modes: string[]) {
  const backups = [];
  for (const mode of modes) {
    if ((await site.sql(`SELECT FROM pg_class WHERE relname = 't'`)).length === 0) {
      await site.sql(createTable('t', 3000));
    }
    const last = Number(await site.cluster.value('SELECT max(id) FROM t'));
    await site.sql(insertRows('t', last + 1, last + 500));
    backups.push(await site.backUp(mode));
  }
  return backups;
}

/** The rows of `t` in a copy that is restored without the archive directory. */
export async function restoredRows(site: Site, ...args: string[]) {
  site.emptyArchive();
  const copy = await site.restoreCopy(...args);
  const rows = await rowsOf(copy, 't');
  await copy.stop('immediate');
  return rows;
}

/** MinIO with a second bucket, which locks. */
export async function lockingMinio(sandbox: Sandbox) {
  const minio = await startMinio(sandbox, inject('parts').minio!);
  await minio.client.createBucket({ Bucket, ObjectLockEnabledForBucket: true });
  return { ...minio, vault: (prefix: string) => minio.address(prefix, Bucket) };
}

export async function versionsIn({ client }: RealStore, Prefix = '') {
  const {
    Versions = [],
    DeleteMarkers = [],
    IsTruncated,
  } = await client.listObjectVersions({ Bucket, Prefix });
  if (IsTruncated) throw new Error('more versions than one page');
  return { Versions, DeleteMarkers };
}

/** Until when each current object is locked, by its key. */
export async function locksIn({ client }: RealStore, Prefix: string) {
  const { Contents = [] } = await client.listObjectsV2({ Bucket, Prefix });
  const heads = Contents.map(async ({ Key }) => {
    const { ObjectLockRetainUntilDate } = await client.headObject({ Bucket, Key });
    return [Key!.slice(Prefix.length), ObjectLockRetainUntilDate?.getTime()] as const;
  });
  return new Map(await Promise.all(heads));
}

/** Removes every version that can be, and then overwrites half the objects and hides the others. Returns how many versions withstood. */
export async function ravage(minio: RealStore) {
  const { client } = minio;
  const { Versions, DeleteMarkers } = await versionsIn(minio);
  let withstood = 0;
  for (const { Key, VersionId } of [...Versions, ...DeleteMarkers]) {
    const Retention = { Mode: 'GOVERNANCE', RetainUntilDate: new Date(Date.now() + 500) } as const;
    const at = { Bucket, Key, VersionId, BypassGovernanceRetention: true };
    await client.putObjectRetention({ ...at, Retention }).catch(() => {});
    await client.deleteObject(at).catch(() => withstood++);
  }
  for (const [i, Key] of [...new Set(Versions.map((version) => version.Key))].entries()) {
    await client.putObject({ Bucket, Key, Body: 'pay up' });
    if (i % 2 === 0 || Key!.includes('repository')) await client.deleteObject({ Bucket, Key });
  }
  return withstood;
}
