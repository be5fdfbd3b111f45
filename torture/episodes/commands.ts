import { setTimeout as sleep } from 'node:timers/promises';

import { aimAt } from '../aims.js';
import type { Dice } from '../dice.js';
import type { Moment } from '../ledger.js';
import type { Life } from '../life.js';
import {
  chooseFault,
  chooseOperation,
  chooseRemoval,
  judgeOperation,
  type Operation,
} from '../operations.js';

/** One or two commands run under writes, and perhaps into a fault. */
export async function commands(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger } = life;
  const { disk } = stage.storage;
  const operations: Operation[] = [];
  for (let left = dice.chance(25) ? 2 : 1; left > 0; left--) {
    operations.push(await chooseOperation(dice, stage, ledger));
  }
  const trouble = dice.weighted([
    [11, 'none'],
    [6, 'faults in commands'],
    [2, 'server kills'],
    [disk ? 1 : 0, 'full disks'],
    [stage.canLosePower ? 15 : 0, 'power cuts'],
  ] as const);
  if (trouble === 'full disks') await disk!.fill(dice.upTo(4_000_000));

  const running = life.throughOutages(dice.fork(), () =>
    Promise.all(
      operations.map(({ args }) => {
        // A drill's faults are those of its restore, and have no rows to be judged by.
        const isSpoilt = trouble === 'faults in commands' && args[0] !== 'drill';
        return life.run(dice.fork(), args, isSpoilt ? chooseFault(dice, stage, 120) : undefined);
      }),
    ),
  );
  running.catch(() => {});
  await sleep(dice.below(600));
  await life.write(dice.fork());
  if (trouble === 'power cuts' && dice.chance(50)) await running;
  if (trouble === 'server kills' || trouble === 'power cuts') {
    await crash(life, dice.fork(), trouble === 'power cuts');
  }
  const results = await running;
  disk?.free();

  const isHindered = trouble !== 'none' && trouble !== 'faults in commands';
  for (const [i, operation] of operations.entries()) {
    // An agent has work of its own.
    const hasRival = operations.length > 1 || life.fleet !== undefined;
    judgeOperation(operation, results[i]!, life, { hasRival, isHindered });
    stage.venue.count('commands');
  }
  if (isHindered || results.some(({ sabotaged }) => sabotaged)) stage.venue.count(trouble);
  if (trouble === 'full disks') {
    life.streamer.keepRunning(true);
    await stage.cluster.archiveAll(ledger.damaged);
  }
  if (trouble === 'power cuts') await life.perform({ args: ['validate', '--recheck'] });
  else if (operations.some(({ args }) => /^(backup|combine)$/.test(args[0]!)) && dice.chance(70)) {
    await life.perform({ args: ['validate'] });
  }
  await life.write(dice.fork(), 1);
}

/** The kill falls into a change, which is then committed or not. */
async function crash(life: Life, dice: Dice, cutsPower: boolean): Promise<void> {
  const { stage } = life;
  const change = life.workload.change(dice.fork()).catch(() => {});
  await sleep(dice.below(40));
  await stage.cluster.kill();
  stage.venue.trace('the server is killed');
  if (cutsPower) {
    await life.streamer.kill();
    await stage.cutPower();
  }
  await change;
  await stage.cluster.start();
  await life.ledger.record();
}

/** Many INCRs in a row, between which scattered pages change. Then some are restored. */
export async function longChain(life: Life, dice: Dice): Promise<void> {
  const moments: Moment[] = [];
  for (let left = 4 + dice.below(8); left > 0; left--) {
    await life.workload.scatter(dice);
    if (dice.chance(50)) await life.workload.change(dice);
    if (life.stage.isRemote && dice.chance(30)) await life.workload.regrow(dice);
    const args = ['backup', '--backup-mode=incremental', '--full-backup-on-error'];
    judgeOperation({ args }, await life.run(dice, args), life);
    moments.push(await life.ledger.record());
  }
  await life.stage.cluster.archiveAll();
  for (const moment of [dice.pick(moments), dice.pick(moments), moments.at(-1)!]) {
    await life.restores.copy(dice, aimAt(dice, life.ledger, moment));
  }
}

/** New generations push old ones out. The oldest moments that are still owed are the first to suffer. */
export async function retention(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  for (const mode of ['full', dice.pick(['full', 'incremental'] as const)] as const) {
    await life.backUp(mode);
    await life.write(dice.fork(), 2);
  }
  await life.storeAllWal();
  await life.perform({ args: ['validate'] });

  const removal = await chooseRemoval(dice, stage, ledger);
  const hasRival = life.fleet !== undefined;
  judgeOperation(removal, await life.run(dice, removal.args), life, { hasRival });

  const owed = ledger.moments.filter((moment) => ledger.owes(moment));
  for (const moment of new Set([owed[0], dice.pick(owed), dice.pick(owed)])) {
    if (moment) await restores.copy(dice, aimAt(dice, ledger, moment));
  }
}
