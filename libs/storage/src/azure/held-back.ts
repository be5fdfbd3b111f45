/** The bodies whose last byte waits for something, which keeps their blobs from appearing. */
export const heldBack = new WeakMap<object, Promise<unknown>>();
