import { isAbsolute, normalize } from 'node:path';

export interface DirectoryLocation {
  readonly kind: 'directory';
  readonly path: string;
}

/** Reads an absolute path. */
export function parseDirectoryAddress(address: string): DirectoryLocation | undefined {
  if (!isAbsolute(address) || address.includes('\0')) return undefined;
  return { kind: 'directory', path: normalize(address).replace(/(.)\/$/, '$1') };
}
