import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import type { Sandbox } from '../sandbox/sandbox.js';
import { damageRepository } from './harm.js';
import type { Dice } from './dice.js';
import { Ledger } from './ledger.js';
import { chooseFault, chooseOperation, judgeOperation, type Operation } from './operations.js';
import { Restores } from './restores.js';
import { Stage, chooseTraits, type Venue } from './stage.js';
import { Workload } from './workload.js';

/** The most changes that one command is accompanied by. */
const MAX_CHANGES = 6;

/** One cluster and its repository, from initdb on through random episodes. */
export class Life {
  private readonly ledger = new Ledger();
  private readonly workload: Workload;
  private readonly restores: Restores;

  private constructor(private readonly stage: Stage) {
    this.workload = new Workload(stage);
    this.restores = new Restores(stage, this.ledger, this.workload);
  }

  static async begin(sandbox: Sandbox, venue: Venue, dice: Dice): Promise<Life> {
    const traits = chooseTraits(dice);
    venue.trace(JSON.stringify(traits));
    await sandbox.directory('scratch');
    const life = new Life(await Stage.create(sandbox, venue, traits));

    await life.workload.setUp();
    await life.ledger.record(life.stage.cluster);
    await life.perform({ args: ['backup', '--backup-mode=full'] });
    await life.perform({ args: ['validate'] });
    await life.write(dice);
    return life;
  }

  async episode(dice: Dice): Promise<void> {
    await dice.weighted<() => Promise<void>>([
      [9, () => this.operate(dice)],
      [13, () => this.restoreCopy(dice)],
      [2, () => this.restoreInPlace(dice)],
      [1, () => this.promote(dice)],
      [2, () => this.passingDamage(dice)],
    ])();
  }

  /** From here on, only the right rows or a refusal are asked for. */
  async decay(dice: Dice): Promise<void> {
    await this.stage.archiveAll(this.ledger.damaged);
    this.ledger.damaged = true;
    damageRepository(dice, this.stage);
  }

  /** One or two commands run under writes, and perhaps into a fault. */
  private async operate(dice: Dice): Promise<void> {
    const { stage, ledger } = this;
    const operations: Operation[] = [];
    for (let left = dice.chance(25) ? 2 : 1; left > 0; left--) {
      operations.push(await chooseOperation(dice, stage, ledger));
    }
    const trouble = dice.weighted([
      [11, 'none'],
      [6, 'faults in commands'],
      [2, 'server kills'],
      [stage.disk ? 1 : 0, 'full disks'],
    ] as const);
    if (trouble === 'full disks') await stage.disk!.fill(dice.upTo(4_000_000));

    const running = Promise.all(
      operations.map(({ args }) =>
        // A drill's faults are those of its restore, and have no rows to be judged by.
        stage.run(
          args,
          trouble === 'faults in commands' && args[0] !== 'drill'
            ? chooseFault(dice, stage, 120)
            : {},
        ),
      ),
    );
    running.catch(() => {});
    await sleep(dice.below(600));
    await this.write(dice.fork());
    if (trouble === 'server kills') await this.crash(dice.fork());
    const results = await running;
    stage.disk?.free();

    const isHindered = trouble === 'server kills' || trouble === 'full disks';
    for (const [i, operation] of operations.entries()) {
      judgeOperation(operation, results[i]!, ledger, {
        hasRival: operations.length > 1,
        isHindered,
      });
      stage.venue.count('commands');
    }
    if (isHindered || results.some(({ sabotaged }) => sabotaged)) stage.venue.count(trouble);
    if (trouble === 'full disks') await stage.archiveAll(ledger.damaged);
    if (operations.some(({ args }) => /^(backup|combine)$/.test(args[0]!)) && dice.chance(85)) {
      await this.perform({ args: ['validate'] });
    }
    await this.write(dice.fork(), 1);
  }

  private async restoreCopy(dice: Dice): Promise<void> {
    const isWhole = await this.stage.archiveAll(this.ledger.damaged);
    // Nothing can tell that the very end of the WAL is lost, unless a backup vouches for it.
    await this.restores.copy(dice, isWhole && !this.ledger.damaged && dice.chance(15));
  }

  private async restoreInPlace(dice: Dice): Promise<void> {
    const { stage } = this;
    await this.write(dice.fork());
    if (dice.chance(50)) await stage.killServer();
    else await stage.cluster.stop(dice.pick(['fast', 'immediate'] as const));
    await this.restores.inPlace(dice);
  }

  /** The cluster comes back as a standby and is promoted, which begins a timeline with no restore. */
  private async promote(dice: Dice): Promise<void> {
    const { cluster, venue } = this.stage;
    await cluster.stop(dice.pick(['fast', 'immediate'] as const));
    await writeFile(join(cluster.pgdata, 'standby.signal'), '');
    // Without the settings of the last restore, whose target lies behind it.
    await writeFile(join(cluster.pgdata, 'pg_rman_recovery.conf'), '');
    await cluster.start();
    await cluster.sql('SELECT pg_promote()');
    venue.trace('the server is promoted');
    venue.count('promotions');
    await this.ledger.record(cluster);
  }

  /** Storage rots and is repaired, after which every moment is owed again. */
  private async passingDamage(dice: Dice): Promise<void> {
    const { stage, ledger } = this;
    if (ledger.damaged) return this.decay(dice);

    await this.perform({ args: ['backup', '--backup-mode=archive', '--full-backup-on-error'] });
    await stage.archiveAll(false);
    ledger.damaged = true;
    const mend = damageRepository(dice, stage);
    if (dice.chance(30)) await this.perform({ args: ['validate', '--recheck'] });
    for (const toEnd of [false, dice.chance(50)]) await this.restores.copy(dice, toEnd);

    mend();
    ledger.damaged = false;
    await this.perform({ args: ['validate', '--recheck'] });
  }

  /** The kill falls into a change, which is then committed or not. */
  private async crash(dice: Dice): Promise<void> {
    const change = this.workload.change(dice.fork()).catch(() => {});
    await sleep(dice.below(40));
    await this.stage.killServer();
    await change;
    await this.stage.cluster.start();
    await this.ledger.record(this.stage.cluster);
  }

  private async write(dice: Dice, most = MAX_CHANGES): Promise<void> {
    for (let left = 1 + dice.below(most); left > 0; left--) {
      await this.workload.change(dice);
      await this.ledger.record(this.stage.cluster);
    }
  }

  private async perform(operation: Operation): Promise<void> {
    const result = await this.stage.run(operation.args);
    judgeOperation(operation, result, this.ledger);
  }
}
