/** Which server of a list is the cluster's primary, and which is a standby to back up from. No I/O. */
import { PgmusterError } from '#common/errors';
import { MIB, formatSize } from '#common/units';

import type { ConnectionSettings } from './connection-settings.js';

/** A standby that lacks more WAL than this is far behind. It is 16 segments of the usual size. */
const MAX_LAG = 256 * MIB;

interface Listed {
  readonly address: string;
  readonly connection: ConnectionSettings;
}

export interface Running extends Listed {
  readonly state: 'primary' | 'standby';
  readonly systemIdentifier: bigint;
  readonly timeline: number;
  /** How far it has WAL. */
  readonly position: number;
  readonly isDelayed: boolean;
}

/** What is at one address of a list. A server that is `refusing` runs, and does not let the role in. */
export type Answer =
  Running | (Listed & { readonly state: 'down' | 'refusing'; readonly error: PgmusterError });

export type Choice = { readonly server: Running } | { readonly refusal: PgmusterError };

export function isRunning(answer: Answer): answer is Running {
  return answer.state === 'primary' || answer.state === 'standby';
}

/** The servers that answer and are of the cluster. Where its identifier is not known, they must agree on one. */
export function ownServers(answers: readonly Answer[], identifier: bigint | undefined): Running[] {
  const running = answers.filter(isRunning);
  const own = running.filter(
    ({ systemIdentifier }) => systemIdentifier === (identifier ?? running[0]!.systemIdentifier),
  );
  return identifier === undefined && own.length < running.length ? [] : own;
}

/** The one primary of the cluster. In doubt there is none. */
export function choosePrimary(answers: readonly Answer[], identifier: bigint | undefined): Choice {
  const own = ownServers(answers, identifier);
  const [primary, second] = own.filter(({ state }) => state === 'primary');
  const refuse = (code: PgmusterError['code'], what: string, hint: string): Choice => {
    const each = answers.map((one) => `${one.address} ${describe(one, identifier)}`).join('; ');
    const facts = { hosts: answers.map(({ address }) => address).join(',') };
    return { refusal: new PgmusterError(code, `${what}: ${each}`, { facts, hint }) };
  };

  if (own.length === 0 && answers.some(isRunning)) {
    return refuse(
      'WRONG_CLUSTER',
      identifier === undefined
        ? 'the hosts are of different clusters'
        : "no host that answers is of the repository's cluster",
      'Check the hosts and their ports. A list is for the servers of one cluster.',
    );
  }
  if (second) {
    return refuse(
      'CLUSTER_NOT_READY',
      'the hosts have more than one primary',
      'Stop the one that is not wanted, or take it out of the list. No server may be in the list under two names.',
    );
  }
  if (!primary) {
    const [refusing] = answers.flatMap((one) => (one.state === 'refusing' ? [one.error] : []));
    return refuse(
      'CONNECTION_FAILED',
      'no primary answers',
      refusing?.hint ?? 'Start the primary or promote a standby, and check that it is in the list.',
    );
  }
  if (own.some(({ timeline }) => timeline > primary.timeline)) {
    return refuse(
      'CLUSTER_NOT_READY',
      `${primary.address} is a former primary`,
      'A standby is on a later timeline. Stop the former primary, and check that the new one is in the list.',
    );
  }
  return { server: primary };
}

/** Why a server is no standby to back up from, as a clause that begins with "it". Null if it is one. */
export function standbyProblem(standby: Running, primary: Running | undefined): string | null {
  if (standby.state !== 'standby') return 'it is no standby';
  if (standby.isDelayed) return 'it is delayed';
  if (!primary) return 'it has no primary in the list to be compared with';
  if (standby.timeline !== primary.timeline) {
    return `it is on timeline ${standby.timeline}, and the primary on ${primary.timeline}`;
  }
  const lag = primary.position - standby.position;
  return lag > MAX_LAG ? `it is ${formatSize(lag)} behind` : null;
}

/** The first good one in the list's order, so that one INCR after another reads the same server. */
export function chooseStandby(answers: readonly Answer[], identifier: bigint | undefined): Choice {
  const choice = choosePrimary(answers, identifier);
  if ('refusal' in choice) return choice;

  const own = ownServers(answers, identifier);
  const server = own.find((one) => standbyProblem(one, choice.server) === null);
  if (server) return { server };

  const why = answers
    .filter((one) => one !== choice.server)
    .map((one) => {
      const standby = own.find((other) => other === one);
      const problem = standby
        ? standbyProblem(standby, choice.server)
        : `it ${describe(one, identifier)}`;
      return `${one.address}: ${problem}`;
    });
  const message = `no standby will do (${why.join('; ') || 'the list has none'})`;
  return {
    refusal: new PgmusterError('STANDBY_NOT_READY', message, {
      hint: 'Mend the standby, or back up from the primary.',
    }),
  };
}

export function chosen(choice: Choice): Running {
  if ('refusal' in choice) throw choice.refusal;
  return choice.server;
}

function describe(answer: Answer, identifier: bigint | undefined): string {
  if (!isRunning(answer)) return `is ${answer.state} (${answer.error.message})`;
  if (identifier !== undefined && answer.systemIdentifier !== identifier) {
    return `is of another cluster, ${answer.systemIdentifier}`;
  }
  const of = identifier === undefined ? ` of ${answer.systemIdentifier}` : '';
  return `is a ${answer.state}${of} on timeline ${answer.timeline}`;
}
