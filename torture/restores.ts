import { rename, rm } from 'node:fs/promises';
import { basename } from 'node:path';

import { runningPostmaster } from '#postgres/server/postmaster';

import { aimAt, along, chooseMoment, type Aim } from './aims.js';
import type { Dice } from './dice.js';
import { closingRows } from './ledger.js';
import type { Life } from './life.js';
import { chooseFault } from './operations.js';
import { assertRows } from './rows.js';
import type { Server } from './server.js';
import { Finding, type Result } from './verdicts.js';

/** Restores recorded moments in each way that there is, and compares the rows. */
export class Restores {
  private generationOfCopy = 1;

  constructor(private readonly life: Life) {}

  chooseAim(dice: Dice): Aim {
    const { ledger } = this.life;
    return aimAt(dice, ledger, chooseMoment(dice, ledger));
  }

  /** One that may take the cluster's place, which a moment of another generation never does. */
  chooseOwnAim(dice: Dice): Aim {
    const { ledger } = this.life;
    return aimAt(dice, ledger, chooseMoment(dice, ledger, ledger.generation));
  }

  /** Leaves the cluster as it is. All its WAL must have been archived. */
  async copy(dice: Dice, aim: Aim, args: readonly string[] = []): Promise<void> {
    const { tablespaces, setting } = this.life.stage.traits;
    if (tablespaces === 'linked' || (dice.chance(10) && setting !== 'fleet')) {
      await this.ontoBareHost(dice, aim, args);
    } else await this.beside(dice, aim, args);
  }

  /** The cluster goes on from the moment on a new timeline. Its server is down, unless `args` have --stop. */
  async inPlace(dice: Dice, aim: Aim, args: readonly string[] = []): Promise<void> {
    const { ledger, stage } = this.life;
    if (await this.restore(dice, aim, args, stage.canLosePower)) {
      await this.check(stage.cluster, aim);
      ledger.goOnFrom(aim.moment, aim.target.length === 0);
      stage.venue.count('restores in place');
      if (args.includes('--stop')) stage.venue.count('restores that stop the server');
    } else {
      // A refusal must have left the cluster as it was.
      if (!(await runningPostmaster(stage.cluster.pgdata))) await stage.cluster.start();
      await assertRows(stage.cluster, closingRows(ledger.head), false);
    }
    await ledger.record();
  }

  /** Says whether it was done. After a fault it is run again, as its error advises. */
  async restore(
    dice: Dice,
    aim: Aim,
    args: readonly string[],
    cutsPower = false,
  ): Promise<boolean> {
    const { stage, ledger } = this.life;
    const { venue } = stage;
    if (stage.traits.pushes) {
      // What an earlier --hard-copy put there would stand in for WAL that the repository has lost.
      await rm(stage.arclogPath, { recursive: true });
      await stage.sandbox.directory('archive');
    }
    const command = [
      'restore',
      ...aim.target,
      ...args,
      ...(dice.chance(50) ? ['--recovery-target-action=promote'] : []),
      ...(dice.chance(50) ? ['--hard-copy', `--arclog-path=${stage.arclogPath}`] : []),
    ];
    venue.trace(`restoring ${aim.moment.name}${aim.isOwed ? ', which is owed' : ''}`);

    const result = await this.runThroughFaults(dice, command, cutsPower);
    const isInPlace = !args.some((option) => /^--(pgdata|trust-destination)/.test(option));
    const saysToTrust = /restore with --trust-destination\./.test(result.stderr + result.stdout);
    if (isInPlace && saysToTrust && stage.mayHaveUnknownPrimary) {
      venue.count('destinations trusted as a warning advised');
      return this.restore(dice, aim, [...args, '--trust-destination']);
    }
    if (result.outcome !== 'done') {
      if (aim.isOwed) throw new Finding(`${aim.moment.name} is owed, and refused`, result);
      venue.count(ledger.damaged ? 'refusals after damage' : 'refusals of moments not owed');
      return false;
    }

    const timeline = aim.mayBeAskedFor;
    const advice = new RegExp(`--recovery-target-timeline ${timeline}\\b`);
    if (timeline !== undefined && advice.test(result.stderr + result.stdout)) {
      venue.count('timelines named as a warning advised');
      return this.restore(dice, { ...along(aim, { timeline }), isOwed: true }, args);
    }
    return true;
  }

  /** For a command that must come to the same end when it is run again. */
  async runThroughFaults(dice: Dice, command: string[], cutsPower: boolean): Promise<Result> {
    const { life } = this;
    const { stage } = life;
    const fault = dice.chance(20) ? chooseFault(dice, stage, 4000) : undefined;
    let result = await life.throughOutages(dice, () => life.run(dice, command, fault));
    if (cutsPower) {
      await stage.cutPower();
      stage.venue.count('power cuts after restores');
    }
    if (result.sabotaged) stage.venue.count('faults in restores');
    if (result.sabotaged && result.outcome !== 'done') result = await stage.run(command);
    return result;
  }

  /** Starts a server that has been restored, and compares its rows. */
  async check(server: Server, { moment, rows, target }: Aim): Promise<void> {
    const { stage, ledger } = this.life;
    await server.start();
    await server.opened();
    await assertRows(server, rows, true);

    stage.venue.count('restores');
    if (!target.some((option) => option.includes('timeline'))) {
      stage.venue.count('restores that name no timeline');
    }
    if (target.length === 0) stage.venue.count('restores to the end of WAL');
    if (ledger.damaged) stage.venue.count('restores despite damage');
    if (moment.generation !== ledger.generation) {
      stage.venue.count('restores of another generation');
    }
  }

  /** The copy stays, so that a later delta has something stale to start from. */
  private async beside(dice: Dice, aim: Aim, args: readonly string[]): Promise<void> {
    const { stage } = this.life;
    const { generation } = aim.moment;
    const copy = await stage.host('copy', undefined, stage.generations[generation - 1]);
    const isDelta = dice.chance(50) && generation === this.generationOfCopy;
    this.generationOfCopy = generation;
    if (!isDelta) await stage.emptyHost(copy);

    const place = ['--copy', `--pgdata=${copy.pgdata}`, ...(isDelta ? ['--delta'] : [])];
    if (!(await this.restore(dice, aim, [...place, ...args]))) return;
    await this.check(copy, aim);
    await copy.stop('immediate');
  }

  /** A rehearsal on a new host, which has the same paths and none of the files. */
  private async ontoBareHost(dice: Dice, aim: Aim, args: readonly string[]): Promise<void> {
    const { stage, ledger, streamer } = this.life;
    const { sandbox, cluster } = stage;
    const lost = [cluster.home];
    if (!ledger.damaged && ledger.isProtected && !stage.traits.pushes && dice.chance(50)) {
      // After an archive backup, the archive directory may go with the host.
      await this.life.backUp('archive');
      lost.push(stage.arclogPath);
    }

    await streamer.kill();
    await cluster.stop('immediate');
    for (const path of lost) {
      await rename(path, `${path}.away`);
      await sandbox.directory(path.slice(sandbox.root.length));
    }
    if (await this.restore(dice, aim, args)) {
      const generation = stage.generations[aim.moment.generation - 1];
      const restored = await stage.host(basename(cluster.home), cluster.port, generation);
      await restored.configure({ archive_mode: 'off' });
      await this.check(restored, aim);
      await restored.stop('immediate');
      stage.venue.count('restores onto a bare host');
    }
    for (const path of lost) {
      await rm(path, { recursive: true, maxRetries: 5 });
      await rename(`${path}.away`, path);
    }
    await cluster.start();
  }
}
