import {
  azureVariables,
  formatAzureAddress,
  parseAzureAddress,
  withAzureVariables,
  type AzureLocation,
} from './azure/azure-location.js';
import { parseDirectoryAddress, type DirectoryLocation } from './directory/directory-location.js';
import {
  formatS3Address,
  parseS3Address,
  s3Variables,
  withAwsVariables,
  type S3Location,
} from './s3/s3-location.js';

/** Where a store is, as plain data: each worker thread opens its own. */
export type StoreLocation = DirectoryLocation | S3Location | AzureLocation;

/** The names of the environment variables through which a driver finds its credentials. */
export interface AccessVariables {
  /** They say where credentials or certificates are, and so may stand in `restore_command`. */
  readonly pointers: readonly string[];
  /** They hold a secret, and are never written anywhere. */
  readonly secrets: readonly string[];
}

export function parseLocation(address: string): StoreLocation | undefined {
  return parseDirectoryAddress(address) ?? parseS3Address(address) ?? parseAzureAddress(address);
}

/** The address that `parseLocation` reads back. */
export function formatLocation(location: StoreLocation): string {
  if (location.kind === 'azure') return formatAzureAddress(location);
  return location.kind === 's3' ? formatS3Address(location) : location.path;
}

/** The address of a folder under `root`. The options of a remote address stay at its end. */
export function addressUnder(root: string, name: string): string {
  const options = root.startsWith('/') ? '' : (/\?.*/.exec(root)?.[0] ?? '');
  return `${root.slice(0, root.length - options.length).replace(/\/$/, '')}/${name}${options}`;
}

/** The folders that a place lies in, from the nearest up to the root of its file system, bucket or container. */
export function locationsAbove(location: StoreLocation): StoreLocation[] {
  const [key, path] =
    location.kind === 'directory' ? ['path', location.path] : ['prefix', location.prefix];
  return [...path.matchAll(/(?<=^|\/)[^/]/g)]
    .map(({ index }) => ({ ...location, [key]: path.slice(0, index) }))
    .toReversed();
}

/** Adds what the driver's variables say, so that the address means the same to a process without them. */
export function withVariables(location: StoreLocation, env: NodeJS.ProcessEnv): StoreLocation {
  if (location.kind === 'azure') return withAzureVariables(location, env);
  return location.kind === 's3' ? withAwsVariables(location, env) : location;
}

export function accessVariables(location: StoreLocation): AccessVariables {
  if (location.kind === 'azure') return azureVariables(location, process.env);
  return location.kind === 's3' ? s3Variables(process.env) : { pointers: [], secrets: [] };
}

/** Undefined when the store is not on this host's file system. */
export function directoryOf(location: StoreLocation): string | undefined {
  return location.kind === 'directory' ? location.path : undefined;
}
