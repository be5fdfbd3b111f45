import { assertListedUnder, incompleteReply } from '../remote/failures.js';
import type { Change } from '../versioning.js';
import type { Bucket } from './bucket.js';
import { assertListing } from './s3-errors.js';

export interface Version extends Change {
  readonly key: string;
  readonly id: string;
  readonly size: number;
  readonly tag: string;
  readonly isLatest: boolean;
}

export interface VersionPage {
  /** By key, and then newest first. A key's versions may go on in the next page. */
  readonly versions: Version[];
  readonly folders: string[];
}

/** Every version and delete marker under a prefix, from the first key beyond `after`. */
export async function* listVersions(
  bucket: Bucket,
  prefix: string,
  Delimiter?: '/',
  after?: string,
): AsyncGenerator<VersionPage> {
  const { Bucket, Key: Prefix } = bucket.at(prefix);
  const own = (key: string | undefined): string => key!.slice(bucket.location.prefix.length);
  let from: { KeyMarker?: string; VersionIdMarker?: string } = {
    KeyMarker: after && bucket.at(after).Key,
  };

  for (;;) {
    const asked = from;
    const page = await bucket.persist(prefix, async (s3) => {
      const reply = assertListing(
        await s3.listObjectVersions({ Bucket, Prefix, Delimiter, ...asked }),
      );
      const isStuck =
        !reply.NextKeyMarker ||
        (reply.NextKeyMarker === asked.KeyMarker &&
          reply.NextVersionIdMarker === asked.VersionIdMarker);
      if (reply.IsTruncated && isStuck) throw incompleteReply('is a listing that does not go on');

      const entries = [...(reply.Versions ?? []), ...(reply.DeleteMarkers ?? [])];
      const folders = (reply.CommonPrefixes ?? []).map((folder) => folder.Prefix);
      assertListedUnder(bucket.location.prefix, [...entries.map(({ Key }) => Key), ...folders]);
      if (!entries.every(({ LastModified }) => LastModified)) {
        throw incompleteReply('is a listing with a version that has no time');
      }
      return reply;
    });

    const versions = [
      ...(page.Versions ?? []).map((entry) => ({ ...entry, isDeletion: false })),
      ...(page.DeleteMarkers ?? []).map((entry) => ({
        ...entry,
        ETag: '',
        Size: 0,
        isDeletion: true,
      })),
    ].map(({ Key, VersionId, LastModified, ETag, Size = 0, IsLatest, isDeletion }) => ({
      key: own(Key),
      // S3's name for no id. A read that named none would get the present version.
      id: VersionId || 'null',
      at: LastModified!.getTime(),
      size: Size,
      tag: `${ETag} ${Size}`,
      isLatest: IsLatest === true,
      isDeletion,
    }));
    yield {
      // Times are coarse. Of a write and a delete at the same time the write counts, which hides nothing.
      versions: versions.sort((a, b) => (a.key === b.key ? b.at - a.at : a.key < b.key ? -1 : 1)),
      folders: (page.CommonPrefixes ?? []).map((folder) => own(folder.Prefix)),
    };

    if (!page.IsTruncated) return;
    from = {
      KeyMarker: page.NextKeyMarker,
      VersionIdMarker: page.NextVersionIdMarker || undefined,
    };
  }
}
