import type { BackupFrom } from '#catalog/membership';
import type { RemoteStatus } from '#catalog/remote-status';
import type { ErrorReport } from '#common/errors';
import { awaitsCommit, stepsToRedo, type Step } from '#workflows/graphs';

import type { Member, Placement } from '../clusters/clusters.service.js';
import { hostsOf } from '../clusters/members.js';
import type { Posting, WorkflowRow } from '../database/schema.js';
import { succeededOf } from './step-state.js';

/** The member that is to do a workflow, as the cluster is now. */
export interface Post {
  readonly agent: string;
  readonly onStandby: boolean;
  readonly posting: Posting;
  /** Set when `standby` is asked for and none will do. */
  readonly refusal?: ErrorReport;
}

/** Changes with each failover, also one that ends on the same member. */
export function primaryOf({ members, agent }: Placement): string | undefined {
  const best = members.find(({ name }) => name === agent);
  return best?.role === 'primary' ? `${best.name} ${best.timeline}` : undefined;
}

/** The first good standby by name, so that one INCR after another finds the same files unchanged. */
export function postFor(cluster: Placement, from: BackupFrom, avoided?: Avoided): Post {
  const posting = { from, primary: primaryOf(cluster), moves: 0, reason: null };
  if (from === 'primary') return { agent: cluster.agent, onStandby: false, posting };

  const others = hostsOf(cluster)
    .filter(
      ({ role, online, name, remote }) =>
        remote || role !== 'primary' || (!online && name !== cluster.agent),
    )
    .map((member) => ({
      name: member.name,
      problem: member.name === avoided?.agent ? avoided.problem : problemOf(member),
    }));
  const good = others.find(({ problem }) => problem === null);
  if (good) return { agent: good.name, onStandby: true, posting };

  const why = others.map(({ name, problem }) => `${name}: ${problem}`).join('; ');
  const lack = why ? `no standby will do (${why})` : 'no agent has a standby of it';
  if (from === 'prefer-standby') {
    const reason = `the primary is backed up, since ${lack}`;
    return { agent: cluster.agent, onStandby: false, posting: { ...posting, reason } };
  }
  const refusal: ErrorReport = {
    code: 'STANDBY_NOT_READY',
    message: `"${cluster.name}" is to be backed up from a standby, but ${lack}`,
    facts: { cluster: cluster.name },
    hint: 'Mend the standby, or give `backupFrom` as prefer-standby or primary.',
  };
  return { agent: cluster.agent, onStandby: false, posting, refusal };
}

/** A standby that looks well, though a backup has just failed on it. */
export interface Avoided {
  readonly agent: string;
  readonly problem: string;
}

/** A backup host chooses among the standbys of its list when the backup begins. */
function problemOfList({ servers }: RemoteStatus): string | null {
  const others = servers.filter(({ state }) => state !== 'primary');
  if (others.some(({ state, problem }) => state === 'standby' && problem === null)) return null;
  const each = others.map(({ address, state, problem }) => `at ${address}, ${problem ?? state}`);
  return each.join('; ') || 'its list of hosts has no standby';
}

function problemOf({ online, role, standby, remote }: Member): string | null {
  if (!online) return 'its agent is silent';
  if (remote) return problemOfList(remote);
  if (role !== 'standby') return 'its server is stopped';
  return standby ? standby.problem : 'its agent has not judged it yet, or needs an upgrade';
}

/** The next run of a workflow on another member, or on one with another role: its graph, and the steps to do. */
export function reposted(
  { graph, steps, run }: WorkflowRow,
  { onStandby }: Post,
): { graph: Step[]; redo: Set<string> } {
  const succeeded = succeededOf(steps);
  if (!awaitsCommit(graph, succeeded)) {
    return { graph: [...graph], redo: stepsToRedo(graph, succeeded) };
  }

  // A copy whose WAL has not arrived may be of a history that has died with its server.
  const anew = { onStandby, begunIn: run + 1 };
  return {
    graph: graph.map((step) => ({ ...step, params: { ...step.params, ...anew } }) as Step),
    redo: new Set(graph.map(({ name }) => name)),
  };
}
