/** Injection tokens for what the agent is started with. */
export const LOG = Symbol('log');
export const SHUTDOWN = Symbol('shutdown signal');
export const QUEUE = Symbol('queue connection');
