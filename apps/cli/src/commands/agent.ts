import { runAgent } from '#agent/main';
import { shutdownSignal } from '#common/shutdown';

import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';

export function run({ options }: CommandCall): Promise<void> {
  if (options.config === undefined) {
    throw usageError('agent needs --config FILE', 'docs/agent.md describes the agent file.');
  }
  return runAgent(options.config, shutdownSignal());
}
