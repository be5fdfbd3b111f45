import { randomUUID } from 'node:crypto';

import { s3Error, type Fault, type S3Call } from './s3.js';

/** Ways in which real stores behave and the emulator does not. Each goes into `S3Server.ways`. */

export function isPart({ method, query }: Pick<S3Call, 'method' | 'query'>): boolean {
  return method === 'PUT' && query.has('partNumber');
}

/**
 * Each upload of a part gets an ETag of its own, as under SSE-KMS, and only the last one to land
 * counts. As on R2, a part is lost when another upload of it fails. As on Ceph, a completion must
 * list every part that was uploaded.
 *
 * `mishapOf` may have an upload fail, or cut its connection and land only just before the completion.
 */
export function fickleParts(mishapOf: (call: S3Call) => 'fails' | 'lands last' | undefined): Fault {
  const parts = new Map<string, { shown: string; real: string; size: number }>();
  const late: Array<() => Promise<unknown>> = [];

  return async (call, pass) => {
    const upload = call.query.get('uploadId');
    if (isPart(call)) {
      const name = `${upload} ${call.query.get('partNumber')}`;
      const land = async (): Promise<Awaited<ReturnType<Fault>>> => {
        const reply = await pass(call);
        const shown = randomUUID();
        parts.set(name, { shown, real: String(reply.headers?.['etag']), size: call.body.length });
        return { ...reply, headers: { ...reply.headers, etag: `"${shown}"` } };
      };
      switch (mishapOf(call)) {
        case 'fails':
          parts.delete(name);
          return s3Error(500, 'InternalError');
        case 'lands last':
          late.push(land);
          return { status: 200, cutAfter: 0 };
        case undefined:
          return land();
      }
    }
    if (call.method === 'DELETE' || upload === null) return pass(call);

    for (const land of late.splice(0)) await land();
    const stored = [...parts]
      .filter(([name]) => name.startsWith(`${upload} `))
      .map(([name, part]) => ({ ...part, number: Number(name.split(' ')[1]) }))
      .sort((a, b) => a.number - b.number);
    if (call.method === 'GET') {
      const entries = stored.map(
        ({ number, shown, size }) =>
          `<Part><PartNumber>${number}</PartNumber><ETag>"${shown}"</ETag><Size>${size}</Size></Part>`,
      );
      return { status: 200, body: `<ListPartsResult>${entries.join('')}</ListPartsResult>` };
    }

    const listed = [...String(call.body).matchAll(/<Part>.*?<\/Part>/g)].map(([entry]) => {
      const number = /<PartNumber>(\d+)/.exec(entry)![1];
      const part = parts.get(`${upload} ${number}`);
      return part && entry.includes(part.shown)
        ? `<Part><PartNumber>${number}</PartNumber><ETag>${part.real}</ETag></Part>`
        : undefined;
    });
    if (listed.includes(undefined) || listed.length < stored.length) {
      return s3Error(400, 'InvalidPart');
    }
    const body = `<CompleteMultipartUpload>${listed.join('')}</CompleteMultipartUpload>`;
    return pass({ ...call, body: Buffer.from(body) });
  };
}

/** Denies what the manual's policy for a writer does not grant. */
export const leastPermissions: Fault = (call, pass) =>
  ['versioning', 'versions', 'object-lock', 'lifecycle', 'retention'].some((name) =>
    call.query.has(name),
  )
    ? s3Error(403, 'AccessDenied')
    : pass(call);

export interface BucketSettings {
  versioning: 'Enabled' | 'Suspended';
  /** A lifecycle rule moves old versions there after a day, and removes them after 30. */
  oldVersionClass?: string;
}

/** Answers questions about the bucket from `settings`, as they are at each call. */
export function configured(settings: BucketSettings): Fault {
  return (call, pass) => {
    const { versioning, oldVersionClass } = settings;
    if (call.query.has('versioning')) {
      const body = `<VersioningConfiguration><Status>${versioning}</Status></VersioningConfiguration>`;
      return { status: 200, body };
    }
    if (call.query.has('object-lock')) return s3Error(404, 'ObjectLockConfigurationNotFoundError');
    if (call.query.has('versionId') && /^(GLACIER|DEEP_ARCHIVE)$/.test(oldVersionClass ?? '')) {
      return s3Error(403, 'InvalidObjectState');
    }
    if (!call.query.has('lifecycle')) return pass(call);

    const rule = [
      '<ID>old</ID><Status>Enabled</Status><Filter><Prefix></Prefix></Filter>',
      '<NoncurrentVersionExpiration><NoncurrentDays>30</NoncurrentDays></NoncurrentVersionExpiration>',
      oldVersionClass &&
        `<NoncurrentVersionTransition><NoncurrentDays>1</NoncurrentDays><StorageClass>${oldVersionClass}</StorageClass></NoncurrentVersionTransition>`,
    ];
    const body = `<LifecycleConfiguration><Rule>${rule.join('')}</Rule></LifecycleConfiguration>`;
    return { status: 200, body };
  };
}

/** Of an object without a lock, Ceph says what Amazon says of a bucket without locks. */
export const cephRetention: Fault = (call, pass) =>
  call.method === 'GET' && call.query.has('retention')
    ? s3Error(404, 'ObjectLockConfigurationNotFoundError')
    : pass(call);

/**
 * What users report of Backblaze B2 and of Google's XML API, taken together: no conditional put, no
 * batch delete, and a refusal of Amazon's checksum headers.
 */
export const plainStore: Fault = (call, pass) => {
  const headers = Object.keys(call.headers);
  if (headers.includes('if-none-match')) return s3Error(501, 'NotImplemented');
  if (headers.some((name) => /^x-amz-(sdk-)?checksum/.test(name))) {
    return s3Error(400, 'InvalidArgument');
  }
  return call.query.has('delete') ? s3Error(400, 'NotImplemented') : pass(call);
};
