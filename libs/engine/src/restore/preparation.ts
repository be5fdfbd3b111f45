import { hostname } from 'node:os';

import { nameOf } from '#catalog/backup-record';
import { hasCode } from '#common/errors';
import { resolveLinks } from '#common/files';
import type { Log } from '#common/log';
import { describePoint } from '#postgres/wal/recovery-target';
import { Lease } from '#repository/leases/leases';
import { Stash } from '#storage/remote/stash';

import { endingWith, type Operation } from '../operation.js';
import { openStash, useStash } from './build/fetch-once.js';
import { holdChain, leaseIfWritable, restoreLeaseName } from './build/holds.js';
import { admitChain, proveChain, withSoundChain } from './build/prove-chain.js';
import { Stage, removeStage } from './build/stage.js';
import { completePlan, type FullPlan } from './decide/full-plan.js';
import { isBuilt } from './decide/method.js';
import { ownerFor } from './decide/owner.js';
import { planRestore, type RestorePlan } from './decide/plan.js';
import { unlessNoRoute } from './decide/route/refusal.js';
import { lockDirectory } from './observe/directory-lock.js';
import { assertOwnDirectory } from './observe/identity.js';
import { readStageState } from './observe/stage-state.js';
import type { RestoreRequest } from './restore-request.js';
import { settleKept } from './swap/kept-cluster.js';

export interface PreparationHooks {
  /** Sees each plan before anything is written for it, and may throw. */
  readonly approve?: (plan: RestorePlan) => void | Promise<void>;
  /** The ids of the backups that an earlier step of this restore has proven. */
  readonly proven?: readonly string[];
  /** Keeps what is fetched from a bucket. Unset, the restore has one of its own. */
  readonly stash?: Stash;
}

/** A plan whose chain is proven, or is built in a stage. */
export interface Prepared {
  readonly plan: FullPlan;
  readonly stage: Stage | undefined;
}

/** All that a restore does before it touches the old cluster. It holds the restore's leases and its lock. */
export class Preparation implements AsyncDisposable {
  private readonly held = new AsyncDisposableStack();
  private readonly leases: Lease[] = [];
  private readonly said = new Set<string>();
  private proven: readonly string[];
  private stash: Stash | undefined;

  private constructor(
    private readonly op: Operation,
    private readonly request: RestoreRequest,
    private readonly hooks: PreparationHooks,
  ) {
    this.proven = hooks.proven ?? [];
  }

  /** Takes the directory for this restore, and ends what an interrupted one has left there. */
  static async begin(
    op: Operation,
    request: RestoreRequest,
    hooks: PreparationHooks,
  ): Promise<Preparation> {
    const pgdata = await resolveLinks(request.pgdata);
    op.pool.warmUp();
    await using cleanUp = new AsyncDisposableStack();
    const self = cleanUp.use(new Preparation(op, request, hooks));

    // A frozen restore would go on writing when it thaws, so its lock lasts as long as it lives.
    const lock = `restore ${hostname()}:${pgdata}`;
    self.keep(
      await leaseIfWritable(op, {
        operation: restoreLeaseName(request.requestId),
        exclusive: lock,
        whileAlive: true,
      }),
    );
    self.held.use(await lockDirectory(pgdata));
    await assertOwnDirectory(op.source, pgdata);
    await settleKept(pgdata, op.log);
    if ((await readStageState(pgdata))?.phase !== 'built') await removeStage(pgdata);

    self.stash = hooks.stash ?? self.held.use(await openStash(op, pgdata));
    useStash(op, self.stash, false);
    cleanUp.move();
    return self;
  }

  /** Plans, and builds or proves. A second call plans anew, and repeats none of the rest that still holds. */
  async prepare(): Promise<Prepared> {
    return withSoundChain(this.op, await this.plan(), async (planned) => {
      await this.hooks.approve?.(planned);
      this.keep(await holdChain(this.op, planned.chain, restoreLeaseName(this.request.requestId)));
      const op = endingWith(this.op, ...this.leases.map(({ lost }) => lost));
      try {
        return await this.carryOut(op, planned);
      } catch (error) {
        // Only a reading of the whole chain says which backup has rotted, and records that.
        if (hasCode(error, 'CORRUPT_DATA')) await proveChain(op, planned.chain);
        throw error;
      }
    });
  }

  /** Throws if another restore may have begun here, or retention may have taken the WAL. */
  async assertHeld(): Promise<void> {
    await Promise.all(this.leases.map((lease) => lease.assertHeld()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.held.disposeAsync();
  }

  /** A backup that has come since the stage was built is no reason to build again, if both lead to the same record. */
  private async plan(): Promise<RestorePlan> {
    const { op, request } = this;
    const best = await planRestore(op, request);
    const { stage } = best.destination;
    if (stage?.phase !== 'built' || stage.tip === best.chain[0]!.id) return best;

    const staged = await unlessNoRoute(planRestore(op, request, [], stage.tip));
    const isSame =
      staged?.history.timeline === best.history.timeline &&
      staged.replay.last!.lsn === best.replay.last!.lsn;
    return isSame ? staged : best;
  }

  private async carryOut(op: Operation, planned: RestorePlan): Promise<Prepared> {
    const { chain, destination } = planned;
    // Its room is free for this plan.
    if (destination.stage && !isBuilt(planned, await ownerFor(op, planned))) {
      await removeStage(destination.pgdata);
    }
    const plan = await completePlan(op, planned, await op.source.files(chain));
    const isProven = chain.every(({ id }) => this.proven.includes(id));
    const provesFirst = plan.method === 'prove first';

    useStash(op, this.stash, provesFirst || chain.some(({ status }) => status === 'DONE'));
    await (provesFirst && !isProven ? proveChain(op, chain) : admitChain(op, chain));
    this.announce(plan);
    if (!provesFirst) return { plan, stage: await Stage.of(op, plan) };

    this.proven = chain.map(({ id }) => id);
    return { plan, stage: undefined };
  }

  private keep(lease: Lease | undefined): void {
    if (lease) this.leases.push(this.held.use(lease));
  }

  /** A later plan says only what is new. */
  private announce(plan: FullPlan): void {
    const { wayBack, supply, inventory, destination } = plan;
    const say: Log = (level, message) => {
      // The old cluster's size changes for as long as its server runs.
      const gist = message.replace(/\([\d.]+\w+\)/, '');
      if (!this.said.has(gist)) this.op.log(level, message);
      this.said.add(gist);
    };

    for (const warning of plan.warnings) say('warning', warning);
    if (wayBack.reason && !wayBack.isForced) say('notice', wayBack.reason);
    if (supply.by === 'copies' && supply.reason) {
      say('notice', `${supply.reason}, so the WAL is copied into pg_wal`);
    }
    if (destination.isRunning && plan.method === 'prove first') {
      say(
        'notice',
        'the new cluster cannot be built beside the running one, so the server is down while it is written',
      );
    }

    // The step of the same workflow that built the files has said this.
    if (plan.method === 'built' && destination.stage?.requestId === plan.request.requestId) return;
    const why = inventory.histories.size > 1 ? ` (${plan.timelineReason})` : '';
    const target = describePoint(plan.request.target.point);
    say(
      'info',
      `restoring ${nameOf(plan.chain[0]!)}, to recover to ${target} on timeline ${plan.history.timeline}${why}`,
    );
  }
}
