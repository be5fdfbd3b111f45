import type { Capabilities } from './capabilities.js';
import { DRIVERS, driverOf, type AccessVariables, type Locations } from './drivers.js';

/** Where a store is, as plain data: each worker thread opens its own. */
export type StoreLocation = Locations[keyof Locations];

export function parseLocation(address: string): StoreLocation | undefined {
  for (const { parse } of Object.values(DRIVERS)) {
    const location = parse(address);
    if (location) return location;
  }
  return undefined;
}

/** The address that `parseLocation` reads back. */
export function formatLocation(location: StoreLocation): string {
  return driverOf(location).format(location);
}

/** The address of a folder under `root`. The options of a remote address stay at its end. */
export function addressUnder(root: string, name: string): string {
  const options = root.startsWith('/') ? '' : (/\?.*/.exec(root)?.[0] ?? '');
  return `${root.slice(0, root.length - options.length).replace(/\/$/, '')}/${name}${options}`;
}

/** The place of a folder in another. */
export function locationUnder(location: StoreLocation, prefix: string): StoreLocation {
  return parseLocation(addressUnder(formatLocation(location), prefix.replace(/\/$/, '')))!;
}

/** The folders that a place lies in, from the nearest up to the root of its file system, bucket or container. */
export function locationsAbove(location: StoreLocation): StoreLocation[] {
  const { pathOf, withPath } = driverOf(location);
  const path = pathOf(location);
  return [...path.matchAll(/(?<=^|\/)[^/]/g)]
    .map(({ index }) => withPath(location, path.slice(0, index)))
    .toReversed();
}

/** Adds what the driver's variables say, so that the address means the same to a process without them. */
export function withVariables(location: StoreLocation, env: NodeJS.ProcessEnv): StoreLocation {
  return driverOf(location).withVariables(location, env);
}

export function accessVariables(location: StoreLocation): AccessVariables {
  return driverOf(location).accessVariables(location, process.env);
}

/** What a store there offers before it is open, which is all but its services. */
export function capabilitiesAt(location: StoreLocation): Capabilities {
  return driverOf(location).capabilities(location);
}

export function canReadPast(
  location: StoreLocation,
): location is StoreLocation & { readonly asOf?: string } {
  return driverOf(location).canReadPast;
}
