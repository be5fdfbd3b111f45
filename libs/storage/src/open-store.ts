import { DirectoryStore } from './directory-store.js';
import type { ObjectStore, StoreLocation } from './object-store.js';
import { RetryingStore } from './retrying-store.js';

export function openStore(location: StoreLocation): ObjectStore {
  return new RetryingStore(new DirectoryStore(location.path));
}
