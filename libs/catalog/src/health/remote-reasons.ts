import type { RemoteStatus } from '../remote-status.js';
import type { HealthReason } from './reason.js';

/** What is wrong with the list of hosts by which a backup host reaches a cluster. */
export function* reasonsOfRemote({ servers, lack }: RemoteStatus): Generator<HealthReason> {
  if (lack) {
    const { kind, message, hint } = lack;
    const code = kind === 'two primaries' ? 'TWO_PRIMARIES' : 'SERVER_STOPPED';
    yield { code, severity: 'critical', message: `no backup is taken, since ${message}`, hint };
    return;
  }
  // The reasons of the server that is in use say all that there is to say of a list of one.
  if (servers.length === 1) return;

  const severity = 'warning';
  for (const { address, state, problem } of servers) {
    if (state === 'down') {
      const hint = 'Start it, or take it out of the list if it is gone for good.';
      yield { code: 'SERVER_STOPPED', severity, message: `${address} is down: ${problem}`, hint };
    } else if (state === 'refusing') {
      yield {
        code: 'STATE_UNKNOWN',
        severity,
        message: `${address} cannot be asked, so a failover to it would not be followed: ${problem}`,
        hint: 'Give it the same line in pg_hba.conf as the primary, and a free WAL sender.',
      };
    } else if (state === 'other cluster') {
      yield {
        code: 'WRONG_CLUSTER',
        severity,
        message: `${address} is of another cluster, and is passed over`,
        hint: "Check the hosts and their ports in the agent's file.",
      };
    }
  }
}
