import { lookup } from 'node:dns/promises';
import { networkInterfaces } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';

import * as v from 'valibot';

import { hasCode } from '#common/errors';
import { SECOND } from '#common/units';

import type { ClusterStatus, DynamicConfig, NodeStatus, Patroni } from './client.js';

/** The key in Patroni's dynamic configuration that says which restore has the cluster. */
export const CLAIM_KEY = 'pgmuster_restore';

const ClaimSchema = v.object({
  workflow: v.string(),
  run: v.number(),
  /** The member that is being restored, and is to be the leader. */
  member: v.string(),
  /** An earlier restore had not finished, so the members may be in any state. */
  inherited: v.boolean(),
});

export type Claim = v.InferOutput<typeof ClaimSchema>;
export type Member = ClusterStatus['members'][number];

/** A Patroni cluster as one of its nodes sees it. */
export interface PatroniView {
  readonly node: NodeStatus;
  readonly self: Member;
  readonly leader: Member | undefined;
  readonly members: readonly Member[];
  readonly paused: boolean;
  readonly config: DynamicConfig;
  /** Unset unless the cluster is paused. */
  readonly claim: Claim | undefined;
}

export async function lookAt(patroni: Patroni): Promise<PatroniView> {
  const { members, pause } = await patroni.cluster();
  const node = await patroni.status();
  const config = await patroni.config();
  const claim = config[CLAIM_KEY];
  return {
    node,
    self: await findSelf(patroni, node, members),
    leader: members.find(({ role }) => role === 'leader' || role === 'standby_leader'),
    members,
    paused: pause,
    config,
    claim: pause && v.is(ClaimSchema, claim) ? claim : undefined,
  };
}

export function leads({ self, leader }: PatroniView): boolean {
  return leader?.name === self.name;
}

/** Looks until `isThere`. `what` ends the sentence "Patroni has not ...". */
export async function awaitView(
  patroni: Patroni,
  what: string,
  isThere: (view: PatroniView) => boolean,
): Promise<PatroniView> {
  const startedAt = Date.now();
  for (let patience = 60 * SECOND; ; await sleep(200, undefined, { signal: patroni.signal })) {
    const isLate = Date.now() - startedAt > patience;
    const view = await lookAt(patroni).catch((error: unknown) => {
      if (isLate || !hasCode(error, 'CONNECTION_FAILED')) throw error;
    });
    if (!view) continue;
    if (isThere(view)) return view;
    if (isLate) {
      throw patroni.failure(
        `Patroni on ${view.self.name} has not ${what}`,
        'Its log says why. After a restore, its roles have the passwords that they had at the target.',
      );
    }
    // Patroni acts once in each loop, and a lock that its holder has not given up lasts for ttl.
    const { loop_wait: loop = 10, ttl = 30 } = view.config;
    patience = (60 + 3 * Number(loop) + Number(ttl)) * SECOND;
  }
}

/** Before 3.2 Patroni does not say its name, so the member is known by the address of its API. */
async function findSelf(
  patroni: Patroni,
  node: NodeStatus,
  members: readonly Member[],
): Promise<Member> {
  const name = node.patroni.name ?? patroni.access.member;
  const own = new URL(patroni.access.url);
  const addressOf = ({ api_url }: Member): URL | null => URL.parse(api_url ?? '');

  let found = members.filter((one) =>
    name ? one.name === name : addressOf(one)?.host === own.host,
  );
  if (!name && found.length === 0) {
    const onPort = members.filter((one) => addressOf(one)?.port === own.port);
    const areHere = await Promise.all(onPort.map((one) => isThisHost(addressOf(one)!.hostname)));
    found = onPort.filter((_, i) => areHere[i]);
  }
  if (found.length === 1) return found[0]!;

  throw patroni.failure(
    `cannot tell which of Patroni's members this host is: ${members.map((one) => one.name).join(', ')}`,
    'Give the name from its patroni.yml as patroniMember.',
  );
}

async function isThisHost(hostname: string): Promise<boolean> {
  const own = Object.values(networkInterfaces()).flatMap((entries = []) =>
    entries.map(({ address }) => address),
  );
  const addresses = await lookup(hostname.replace(/^\[|\]$/g, ''), { all: true }).catch(() => []);
  return addresses.some(({ address }) => own.includes(address));
}
