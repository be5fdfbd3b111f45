/**
 * Frees bytes that have their memory to themselves, which then serves the next such buffer. Left to
 * the collector, they pile up first, and each new one costs its page faults.
 */
export function freeNow({ buffer }: Uint8Array): void {
  // A small buffer may lie in Node's shared pool.
  if (buffer.byteLength > Buffer.poolSize) (buffer as ArrayBuffer).transfer(0);
}
