/** The requests whose action in a policy has another name than they have. */
const ACTIONS: Readonly<Record<string, string>> = {
  ListObjectsV2: 'ListBucket',
  ListObjectVersions: 'ListBucketVersions',
  ListMultipartUploads: 'ListBucketMultipartUploads',
  HeadObject: 'GetObject',
  CreateMultipartUpload: 'PutObject',
  UploadPart: 'PutObject',
  CompleteMultipartUpload: 'PutObject',
  ListParts: 'ListMultipartUploadParts',
  DeleteObjects: 'DeleteObject',
  GetObjectLockConfiguration: 'GetBucketObjectLockConfiguration',
  GetBucketLifecycleConfiguration: 'GetLifecycleConfiguration',
};

const needed = new WeakMap<object, string>();

/** Remembers what a failed request needs in a policy. S3's refusal does not say. */
export function noteActions(error: unknown, commandName: string, input: object): void {
  if (!(error instanceof Object)) return;
  const request = commandName.replace(/Command$/, '');
  const { VersionId, ObjectLockMode } = input as { VersionId?: string; ObjectLockMode?: string };
  const own = VersionId ? 'GetObjectVersion' : (ACTIONS[request] ?? request);
  const lock = ObjectLockMode ? ', and s3:PutObjectRetention for a lock of that length' : '';
  needed.set(error, `s3:${own}${lock}`);
}

export function actionsOf(error: unknown): string | undefined {
  return error instanceof Object ? needed.get(error) : undefined;
}
