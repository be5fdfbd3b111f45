/** The bodies whose last byte waits for something, which keeps their objects from appearing. */
export const heldBack = new WeakMap<object, Promise<unknown>>();
