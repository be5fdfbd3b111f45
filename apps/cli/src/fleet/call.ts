import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import type { ApiClient } from './api-client.js';

export interface FleetCall extends CommandCall {
  readonly api: ApiClient;
}

/** As a part of a path. */
export function operand({ operands }: FleetCall, what: string, index = 0): string {
  const text = operands[index];
  if (text === undefined || /^\.*$/.test(text)) throw usageError(`this command needs its ${what}`);
  return encodeURIComponent(text);
}
