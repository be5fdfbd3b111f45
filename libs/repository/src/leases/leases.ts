import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import * as v from 'valibot';

import { OWN_READS, ReadsSchema } from '#catalog/formats';
import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { SECOND } from '#common/units';
import type { ObjectStore } from '#storage/object-store';

import { decodeDocument, encodeDocument } from '../document.js';
import { LEASES_PREFIX } from '../layout.js';
import { HolderSchema, stateOf, thisProcess } from './lease-holder.js';

const ClaimSchema = v.object({
  operation: v.string(),
  /** The request's `exclusive`, under its stored name. */
  lock: v.nullable(v.string()),
  /** Backups that must not be removed while the lease lives. */
  holds: v.array(v.string()),
  /** The lease outlives its expiry while its process is seen to live, as a frozen one does. */
  whileAlive: v.boolean(),
  holder: HolderSchema,
  expiresAt: v.number(),
  /** What its holder can open. Versions up to 0.2.0 do not say. */
  reads: v.optional(ReadsSchema),
});

type Claim = v.InferOutput<typeof ClaimSchema>;
export type LeaseRequest = Pick<Claim, 'operation'> &
  Partial<Pick<Claim, 'holds' | 'whileAlive'>> & {
    /** A name that at most one live lease can have. */
    readonly exclusive?: string;
  };

function leaseDuration(): number {
  const text = process.env.PGMUSTER_LEASE_SECONDS || '60';
  if (/^[1-9]\d{0,4}$/.test(text)) return Number(text) * SECOND;

  throw new PgmusterError('INVALID_SETTINGS', `PGMUSTER_LEASE_SECONDS is "${text}"`, {
    facts: { value: text },
    hint: 'Give a whole number of seconds from 1 to 99999.',
  });
}

/** Longer than the pause between two tries of a call. */
const GRACE = 10 * SECOND;

/** Keys of this process's leases that have ended, though their objects could not be removed. */
const abandoned = new Set<string>();

/**
 * Each lease is an object of its own. A claimant writes its object and then lists the others, so
 * of two rivals at least one sees the other.
 */
export class Leases {
  constructor(private readonly store: ObjectStore) {}

  async acquire(request: LeaseRequest): Promise<Lease> {
    for (let attempt = 1; ; attempt++) {
      await using pending = new AsyncDisposableStack();
      const lease = pending.use(
        new Lease(this.store, request, (key) => this.rivalOf(key, request)),
      );
      await lease.begin();

      const rival = await this.rivalOf(lease.key, request);
      if (!rival) {
        pending.move();
        return lease;
      }

      await pending.disposeAsync();
      if (attempt === 4) throw locked(rival);
      // Both may have stepped back.
      await sleep(10 + Math.random() * 60);
    }
  }

  async isTaken(name: string): Promise<boolean> {
    return (await this.live()).some(({ lock }) => lock === name);
  }

  /** What the live leases are for. It changes nothing, so one who may only read can ask. */
  async operations(): Promise<string[]> {
    const claims = await mapConcurrently(await this.store.list(LEASES_PREFIX), 16, async (key) => {
      const bytes = abandoned.has(key) ? undefined : await this.store.get(key);
      return bytes && decodeClaim(bytes, key);
    });
    return claims.flatMap((claim) => (claim && isLive(claim) ? claim.operation : []));
  }

  async heldBackups(): Promise<Set<string>> {
    return new Set((await this.live()).flatMap(({ holds }) => holds));
  }

  private async rivalOf(key: string, { exclusive }: LeaseRequest): Promise<Claim | undefined> {
    return exclusive ? (await this.live(key)).find(({ lock }) => lock === exclusive) : undefined;
  }

  /** Removes the objects of dead leases on the way, which tells their holders, should they wake. */
  async live(except?: string): Promise<Claim[]> {
    if (this.store.capabilities.versioning?.asOf !== undefined) return [];
    const keys = (await this.store.list(LEASES_PREFIX)).filter((key) => key !== except);
    const claims = await mapConcurrently(keys, 16, (key) => this.claimIfLive(key));
    return claims.filter((claim) => claim !== undefined);
  }

  /** A lease in a bucket lapses in an outage, and its holder gets the time to come back for it. */
  private async claimIfLive(key: string): Promise<Claim | undefined> {
    for (const since = Date.now(); ; await sleep(SECOND)) {
      const bytes = await this.store.get(key);
      if (!bytes) return undefined;
      const claim = abandoned.has(key) ? undefined : decodeClaim(bytes, key);
      if (claim && isLive(claim)) return claim;

      const outage = this.store.capabilities.outage;
      const mayReturn = outage && claim && stateOf(claim.holder) !== 'dead';
      if (!mayReturn || Date.now() > Math.max(since, outage.troubledAt) + GRACE) break;
    }
    await this.store.delete([key]);
    return undefined;
  }
}

function decodeClaim(bytes: Buffer, key: string): Claim | undefined {
  try {
    return decodeDocument(bytes, ClaimSchema, key);
  } catch (error) {
    // Leases are not synced, so a power cut can tear one.
    if (hasCode(error, 'CORRUPT_DATA')) return undefined;
    throw error;
  }
}

function isLive(claim: Claim): boolean {
  const state = stateOf(claim.holder);
  if (state === 'dead') return false;
  return claim.expiresAt > Date.now() || (claim.whileAlive && state === 'alive');
}

function locked({ operation, holder, expiresAt }: Claim): PgmusterError {
  return new PgmusterError('LOCKED', `another ${operation} is running`, {
    facts: { operation, host: holder.host, pid: holder.pid, leaseEnds: formatIsoTime(expiresAt) },
    hint: 'Wait for it to end. If it has died, its lease ends by itself; nothing needs unlocking.',
  });
}

export class Lease implements AsyncDisposable {
  readonly key = `${LEASES_PREFIX}${randomUUID()}.json`;

  private readonly loss = new AbortController();
  private readonly duration = leaseDuration();
  private expiresAt = Infinity;
  private timer: NodeJS.Timeout | undefined;
  private renewal: Promise<void> | undefined;

  /** Aborts when the lease has passed. */
  readonly lost: AbortSignal = this.loss.signal;

  constructor(
    private readonly store: ObjectStore,
    private readonly request: LeaseRequest,
    private readonly findRival: (ownKey: string) => Promise<unknown>,
  ) {}

  async begin(): Promise<void> {
    this.expiresAt = await this.write();
    this.timer = setInterval(() => {
      // A failed renewal is tried again for as long as the lease lasts.
      this.renewing().catch(() => {});
    }, this.duration / 6).unref();
  }

  /** Throws unless the lease is still this process's. */
  async assertHeld(): Promise<void> {
    if (this.hasLapsed && this.store.capabilities.outage) await this.renewing();
    if (this.hasLapsed) this.lose();
    await this.assertPresent();
  }

  private get hasLapsed(): boolean {
    return Date.now() >= this.expiresAt;
  }

  private async assertPresent(): Promise<void> {
    if (!this.lost.aborted && !(await this.store.stat(this.key))) this.lose();
    this.lost.throwIfAborted();
  }

  private renewing(): Promise<void> {
    return (this.renewal ??= this.renew().finally(() => (this.renewal = undefined)));
  }

  /**
   * A write that lands after the old expiry may follow a rival's takeover. In a bucket the lease is
   * then claimed anew: a rival would have removed its object, or shows in a listing.
   */
  private async renew(): Promise<void> {
    const mayReturn = this.store.capabilities.outage !== undefined;
    if (this.hasLapsed && !mayReturn) this.lose();

    let hasLapsed = false;
    let expiresAt = 0;
    do {
      await this.assertPresent();
      expiresAt = await this.write();
      hasLapsed ||= this.hasLapsed;
    } while (mayReturn && Date.now() >= expiresAt);

    if (hasLapsed && (!mayReturn || (await this.findRival(this.key)))) this.lose();
    this.expiresAt = expiresAt;
  }

  /** Returns the expiry that it has written. */
  private async write(): Promise<number> {
    const expiresAt = Date.now() + this.duration;
    const { operation, exclusive: lock = null, holds = [], whileAlive = false } = this.request;
    const claim: Claim = {
      operation,
      lock,
      holds,
      whileAlive,
      holder: thisProcess(),
      expiresAt,
      reads: OWN_READS,
    };
    const document = encodeDocument(claim);
    const options = { durable: false };
    if (this.timer) await this.store.put(this.key, document, options);
    else if (!(await this.store.create(this.key, document, options))) this.lose();
    return expiresAt;
  }

  private lose(): void {
    this.loss.abort(
      new PgmusterError('LEASE_LOST', `the lease of this ${this.request.operation} has passed`, {
        facts: { leaseSeconds: this.duration / SECOND },
        hint: 'The process was stalled, or could not reach the repository. Run it again.',
      }),
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    clearInterval(this.timer);
    await this.renewal?.catch(() => {});
    await this.store.delete([this.key]).catch(() => abandoned.add(this.key));
  }
}
