import { endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import { damageRepository } from '../harm.js';
import type { Life } from '../life.js';

/** Storage rots and is repaired, after which every moment is owed again. */
export async function passingDamage(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  if (ledger.damaged) return decay(life, dice);

  await life.backUp('archive');
  await stage.cluster.archiveAll();
  await life.streamer.kill();
  ledger.damaged = true;
  const mend = damageRepository(dice, stage, 'anything');
  if (dice.chance(30)) await life.perform({ args: ['validate', '--recheck'] });
  await restores.copy(dice, restores.chooseAim(dice));
  await restores.copy(dice, dice.chance(50) ? endOfWal(ledger) : restores.chooseAim(dice));

  mend();
  // The repair is the campaign's own write, which a power cut must not take back.
  await stage.sync();
  ledger.damaged = false;
  await life.perform({ args: ['validate', '--recheck'] });
}

/** From here on, only the right rows or a refusal are asked for. */
export async function decay(life: Life, dice: Dice): Promise<void> {
  await life.stage.cluster.archiveAll(life.ledger.damaged);
  life.ledger.damaged = true;
  damageRepository(dice, life.stage, 'anything');
}

/** The mirror is brought up to date. Then it stands in for the repository, or for what rots there. */
export async function mirrorInNeed(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger, restores } = life;
  await life.storeAllWal();
  await life.perform({ args: ['mirror', stage.mirror] });
  if (stage.storage.bucket || dice.chance(60)) {
    for (const aim of [endOfWal(ledger), restores.chooseAim(dice)]) {
      await restores.copy(dice, aim, [`--backup-path=${stage.mirror}`]);
    }
    return;
  }

  damageRepository(dice, stage, 'data');
  await restores.copy(dice, restores.chooseAim(dice), [`--mirror=${stage.mirror}`]);
  await life.perform({ args: ['validate', '--recheck', `--mirror=${stage.mirror}`] });
  stage.venue.count('repairs from a mirror');
}
