import { createPublicKey, sign, verify, type KeyObject } from 'node:crypto';

import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { DAY } from '#common/units';

import { JOBS, type JobCall, type JobName } from './jobs.js';

interface Addressing {
  readonly agent: string;
  readonly jobId: string;
  readonly workflowId: string;
  readonly run: number;
  readonly cluster: string;
  /** The results of the steps before this one that an earlier run has finished. */
  readonly carried: readonly unknown[];
}

/** Whoever has kept a copy of an old job cannot have it run again. */
const ORDER_LIFETIME = 7 * DAY;

/** What the API tells one agent to do in one job. */
export type Order = Addressing & JobCall;

/** The order travels as the very text that was signed, since a queue may reorder JSON keys. */
const SignedOrder = v.object({ order: v.string(), signature: v.string() });
export type SignedOrder = v.InferOutput<typeof SignedOrder>;

const OrderSchema = v.object({
  agent: v.string(),
  jobId: v.string(),
  workflowId: v.string(),
  run: v.number(),
  cluster: v.string(),
  carried: v.array(v.unknown()),
  issuedAt: v.number(),
  job: v.picklist(Object.keys(JOBS) as JobName[]),
  params: v.unknown(),
});

export function signOrder(
  order: Addressing & { job: JobName; params: unknown },
  key: KeyObject,
): SignedOrder {
  const text = JSON.stringify({ ...order, issuedAt: Date.now() });
  return { order: text, signature: signText(text, key) };
}

export function signText(text: string, key: KeyObject): string {
  return sign(null, Buffer.from(text), key).toString('base64');
}

/** What a host signs to show that it holds the key with which it joins. */
export function joinText(name: string, token: string): string {
  return `join ${name} ${token}`;
}

/** `publicKey` is in the form of `formatPublicKey`. */
export function isSignedBy(text: string, signature: string, publicKey: string): boolean {
  const key = parsePublicKey(publicKey);
  return (
    key !== undefined && verify(null, Buffer.from(text), key, Buffer.from(signature, 'base64'))
  );
}

/** Returns the order in a job's data, if the server signed it for this agent and this job. */
export function openOrder(
  data: unknown,
  expected: { agent: string; jobId: string | undefined },
  key: KeyObject,
): Order {
  if (
    !v.is(SignedOrder, data) ||
    !verify(null, Buffer.from(data.order), key, Buffer.from(data.signature, 'base64'))
  ) {
    throw refused(
      'it is not signed with the server key',
      'Set serverKey in the agent file to the key from GET /v1/server-key.',
    );
  }

  const order = v.safeParse(OrderSchema, JSON.parse(data.order));
  const params = order.success
    ? v.safeParse(JOBS[order.output.job].params, order.output.params)
    : undefined;
  if (!order.success || !params?.success) {
    throw refused(
      'this agent does not understand it',
      'Upgrade the agent to the version of the API.',
    );
  }
  if (order.output.agent !== expected.agent || order.output.jobId !== expected.jobId) {
    throw refused(
      'it was signed for another agent or job',
      'Find out who else writes to the queue.',
    );
  }
  if (Date.now() > order.output.issuedAt + ORDER_LIFETIME) {
    throw refused('it was signed more than a week ago', 'Ask again, or mend the clock.');
  }
  return { ...order.output, params: params.output } as Order;
}

function refused(reason: string, hint: string): PgmusterError {
  return new PgmusterError('JOB_REFUSED', `the agent refused the job: ${reason}`, { hint });
}

/** The public half of an Ed25519 key, on one line. */
export function formatPublicKey(key: KeyObject): string {
  return createPublicKey(key).export({ format: 'der', type: 'spki' }).toString('base64');
}

export function parsePublicKey(text: string): KeyObject | undefined {
  try {
    const key = createPublicKey({ key: Buffer.from(text, 'base64'), format: 'der', type: 'spki' });
    return key.asymmetricKeyType === 'ed25519' ? key : undefined;
  } catch {
    return undefined;
  }
}
