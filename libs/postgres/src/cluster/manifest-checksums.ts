/** What a backup_manifest can have for each file. */
export const MANIFEST_CHECKSUMS = [
  'none',
  'crc32c',
  'sha224',
  'sha256',
  'sha384',
  'sha512',
] as const;
export type ManifestChecksum = (typeof MANIFEST_CHECKSUMS)[number];
