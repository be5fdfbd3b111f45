/** The last call that waits or runs under each name. It is shared by all stores of this thread. */
const lastCalls = new Map<string, Promise<unknown>>();

/** Runs `call` once the earlier calls of that name have ended, however they have. */
export async function inTurn<T>(name: string, call: () => Promise<T>): Promise<T> {
  const own = (lastCalls.get(name) ?? Promise.resolve()).then(call, call);
  lastCalls.set(name, own);
  try {
    return await own;
  } finally {
    if (lastCalls.get(name) === own) lastCalls.delete(name);
  }
}
