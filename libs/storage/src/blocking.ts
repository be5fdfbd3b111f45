import { isMainThread } from 'node:worker_threads';

let allowed = !isMainThread;

/**
 * For a command, which has no job's lock to renew. Handing a small read to another thread costs
 * several times what the read does.
 */
export function allowBlockingReads(): void {
  allowed = true;
}

export function mayBlock(): boolean {
  return allowed;
}
