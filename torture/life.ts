import { setTimeout as sleep } from 'node:timers/promises';

import { s3Error } from '../sandbox/s3.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import type { Dice } from './dice.js';
import { LastCopies } from './last-copies.js';
import { Ledger } from './ledger.js';
import { judgeOperation, type Operation } from './operations.js';
import { FleetRoute } from './fleet-route.js';
import { Restores } from './restores.js';
import { Stage } from './stage.js';
import { Streamer } from './streamer.js';
import type { Traits } from './traits.js';
import type { Venue } from './venue.js';
import type { Result } from './verdicts.js';
import { Workload } from './workload.js';

/** The commands that a host with the release runs. Restores are always today's. */
const RELEASED_COMMANDS = /^(backup|validate|combine|delete|expire|purge|pin|unpin)$/;

/** One cluster and its repository from initdb on, and the steps that all episodes are made of. */
export class Life {
  readonly ledger: Ledger;
  readonly workload: Workload;
  readonly streamer: Streamer;
  readonly restores = new Restores(this);
  readonly lastCopies = new LastCopies(this);
  fleet: FleetRoute | undefined;

  private constructor(readonly stage: Stage) {
    this.ledger = new Ledger(stage);
    this.workload = new Workload(stage);
    this.streamer = new Streamer(stage);
    stage.beforeRemoval = (directory) => this.lastCopies.giveUp(directory);
    if (stage.isRemote) stage.awaitStream = (mayFail) => this.streamer.caughtUp(mayFail);
  }

  static async begin(sandbox: Sandbox, venue: Venue, traits: Traits, dice: Dice): Promise<Life> {
    const life = new Life(await Stage.create(sandbox, venue, traits));
    if (life.stage.isRemote) await life.streamer.caughtUp();
    await life.workload.setUp();
    await life.ledger.record();
    if (traits.setting === 'fleet') life.fleet = await FleetRoute.start(life.stage);
    await life.backUp('full');
    await life.perform({ args: ['validate'] });
    await life.write(dice);
    return life;
  }

  /** Makes from one to `most` changes, and records the moment after each. */
  async write(dice: Dice, most = 4): Promise<void> {
    for (let left = 1 + dice.below(most); left > 0; left--) {
      await this.workload.change(dice);
      await this.ledger.record();
    }
  }

  /** Runs a command in one of the ways that this life has: here, through the API, or by the release. */
  run(dice: Dice, args: readonly string[], fault?: NodeJS.ProcessEnv): Promise<Result> {
    const { stage, fleet } = this;
    const isOtherWay = dice.chance(60);
    if (isOtherWay && !fault && fleet?.takes(args)) return fleet.run(args);

    const released =
      isOtherWay && stage.traits.setting === 'release' && RELEASED_COMMANDS.test(args[0]!);
    return stage.run(args, { env: fault, released });
  }

  /** In a bucket's life, the bucket may go away for a while. That excuses nothing. */
  async throughOutages<T>(dice: Dice, work: () => Promise<T>): Promise<T> {
    const { bucket } = this.stage.storage;
    if (!bucket || !dice.chance(30)) return work();

    const reply = dice.pick([s3Error(503, 'SlowDown'), { status: 200, cutAfter: 0 }]);
    const length = dice.upTo(4000);
    let calls = dice.upTo(40);
    let outage: Promise<void> | undefined;
    bucket.fault = (call, pass) => {
      if (--calls > 0) return pass(call);
      outage ??= sleep(length).then(() => (bucket.fault = undefined));
      return reply;
    };
    try {
      return await work();
    } finally {
      await outage;
      bucket.fault = undefined;
      if (outage) this.stage.venue.count('outages of the bucket');
    }
  }

  /** Runs a command that must not fail. */
  async perform(operation: Operation, env?: NodeJS.ProcessEnv): Promise<Result> {
    const result = await this.stage.run(operation.args, { env });
    judgeOperation(operation, result, this);
    return result;
  }

  async backUp(mode: 'full' | 'incremental' | 'archive'): Promise<void> {
    await this.perform({ args: ['backup', `--backup-mode=${mode}`, '--full-backup-on-error'] });
  }

  /** Afterwards the repository itself has all WAL so far, and none of it lies only in ARCLOG_PATH. */
  async storeAllWal(): Promise<void> {
    await this.stage.cluster.archiveAll();
    if (!this.stage.traits.pushes) await this.backUp('archive');
  }

  /** In one of the three ways. */
  async stopServer(dice: Dice): Promise<void> {
    const { cluster, venue, isRemote } = this.stage;
    // What the stream has not taken by then, no restore of a remote cluster owes.
    if (isRemote) await this.streamer.caughtUp(this.ledger.damaged);
    const how = dice.pick(['fast', 'immediate', 'kill'] as const);
    await (how === 'kill' ? cluster.kill() : cluster.stop(how));
    venue.trace(`the server is stopped: ${how}`);
  }
}
