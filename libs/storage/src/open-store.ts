import { DirectoryStore } from './directory-store.js';
import type { ObjectStore, StoreLocation } from './object-store.js';

export function openStore(location: StoreLocation): ObjectStore {
  return new DirectoryStore(location.path);
}
