import {
  azureVariables,
  formatAzureAddress,
  parseAzureAddress,
  withAzureVariables,
  type AzureLocation,
} from './azure/azure-location.js';
import type { Capabilities } from './capabilities.js';
import { parseDirectoryAddress, type DirectoryLocation } from './directory/directory-location.js';
import {
  formatS3Address,
  parseS3Address,
  s3Variables,
  withAwsVariables,
  type S3Location,
} from './s3/s3-location.js';

export interface Locations {
  directory: DirectoryLocation;
  s3: S3Location;
  azure: AzureLocation;
}

/** The names of the environment variables through which a driver finds its credentials. */
export interface AccessVariables {
  /** They say where credentials or certificates are, and so may stand in `restore_command`. */
  readonly pointers: readonly string[];
  /** They hold a secret, and are never written anywhere. */
  readonly secrets: readonly string[];
}

/** All that is known of a kind of store without opening it. `open-store.ts` has the table that opens. */
export interface Driver<Location> {
  readonly parse: (address: string) => Location | undefined;
  readonly format: (location: Location) => string;
  readonly withVariables: (location: Location, env: NodeJS.ProcessEnv) => Location;
  readonly accessVariables: (location: Location, env: NodeJS.ProcessEnv) => AccessVariables;
  /** Its path under the root of its file system, bucket or container. */
  readonly pathOf: (location: Location) => string;
  readonly withPath: (location: Location, path: string) => Location;
  /** Its location can have an `asOf`, at which it is read instead of at the present. */
  readonly canReadPast: boolean;
  readonly capabilities: (location: Location) => Capabilities;
}

const BUCKET = {
  pathOf: ({ prefix }: { prefix: string }) => prefix,
  withPath: <Location>(location: Location, prefix: string) => ({ ...location, prefix }),
  capabilities: (): Capabilities => ({
    hasCostlyRequests: true,
    resumesBackups: true,
    mayLookEmpty: false,
    createsAtomically: true,
  }),
};

export const DRIVERS: { readonly [Kind in keyof Locations]: Driver<Locations[Kind]> } = {
  directory: {
    parse: parseDirectoryAddress,
    format: ({ path }) => path,
    withVariables: (location) => location,
    accessVariables: () => ({ pointers: [], secrets: [] }),
    pathOf: ({ path }) => path,
    withPath: (location, path) => ({ ...location, path }),
    canReadPast: false,
    capabilities: ({ path }) => ({
      hasCostlyRequests: false,
      resumesBackups: false,
      mayLookEmpty: true,
      createsAtomically: true,
      directory: path,
    }),
  },
  s3: {
    ...BUCKET,
    parse: parseS3Address,
    format: formatS3Address,
    withVariables: withAwsVariables,
    accessVariables: (_, env) => s3Variables(env),
    canReadPast: true,
    capabilities: ({ singleWriter }) => ({
      ...BUCKET.capabilities(),
      createsAtomically: singleWriter === undefined,
    }),
  },
  azure: {
    ...BUCKET,
    parse: parseAzureAddress,
    format: formatAzureAddress,
    withVariables: withAzureVariables,
    accessVariables: azureVariables,
    canReadPast: false,
  },
};

export function driverOf<Kind extends keyof Locations>({
  kind,
}: {
  kind: Kind;
}): Driver<Locations[Kind]> {
  return DRIVERS[kind];
}
