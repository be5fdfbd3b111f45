import { rename, rm } from 'node:fs/promises';
import { join } from 'node:path';

import { messageOf } from '#common/errors';
import { freePort } from '#common/ports';
import { logTail } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import { Cluster } from '../sandbox/cluster.js';
import { waitFor } from '../sandbox/wait.js';
import type { Dice } from './dice.js';
import { closingRows, type Ledger, type Moment } from './ledger.js';
import { chooseFault, judgeOperation } from './operations.js';
import { ANYTHING, assertRows, type Rows } from './rows.js';
import type { Stage } from './stage.js';
import { Finding } from './verdicts.js';
import type { Workload } from './workload.js';

/** The options that name a moment, and the rows that they must bring back. */
interface Aim {
  readonly moment: Moment;
  readonly target: readonly string[];
  readonly rows: Rows;
}

/** Restores recorded moments in each way that there is, and compares the rows. */
export class Restores {
  constructor(
    private readonly stage: Stage,
    private readonly ledger: Ledger,
    private readonly workload: Workload,
  ) {}

  /** Leaves the cluster as it is. All its WAL must have been archived. */
  async copy(dice: Dice, toEnd = false): Promise<void> {
    const { ledger, stage } = this;
    const aim = toEnd ? this.endOfWal([timelineOption(ledger.head!)]) : this.chooseAim(dice);
    if (stage.traits.linksTablespaces || dice.chance(15)) await this.ontoBareHost(dice, aim);
    else await this.beside(dice, aim);
  }

  /** The cluster, which has been stopped or killed, goes on from the moment on a new timeline. */
  async inPlace(dice: Dice): Promise<void> {
    const { ledger, stage } = this;
    const head = ledger.head!;
    const aim = dice.chance(35) ? this.endOfWal([]) : this.chooseAim(dice);

    if (await this.restore(dice, aim, dice.chance(50) ? ['--delta'] : [])) {
      await this.check(stage.cluster, aim);
      ledger.head = aim.moment;
      stage.venue.count('restores in place');
    } else {
      // A refusal must have left the cluster as it was.
      await stage.cluster.start();
      await assertRows(stage.cluster, closingRows(head), false);
    }
    await ledger.record(stage.cluster);
  }

  /** The copy stays, so that a later delta has something stale to start from. */
  private async beside(dice: Dice, aim: Aim): Promise<void> {
    const { sandbox, cluster } = this.stage;
    const isDelta = dice.chance(50);
    if (!isDelta) await rm(sandbox.path('copy'), { recursive: true, force: true });

    const home = await sandbox.directory('copy');
    const copy = new Cluster(
      cluster.pgBin,
      join(home, 'data'),
      await freePort(),
      join(home, 'log'),
      '',
    );
    const args = [
      `--pgdata=${copy.pgdata}`,
      `--tablespace-mapping=${this.workload.fixedTablespace}=${join(home, 'fixed')}`,
      ...(isDelta ? ['--delta'] : []),
    ];
    if (await this.restore(dice, aim, args)) await this.checkCopy(copy, aim);
  }

  private async ontoBareHost(dice: Dice, aim: Aim): Promise<void> {
    const { stage, ledger } = this;
    const { sandbox, cluster } = stage;
    const lost = ['host'];
    if (!ledger.damaged && !stage.traits.pushes && dice.chance(50)) {
      // After an archive backup, the archive directory may go with the host.
      const args = ['backup', '--backup-mode=archive', '--full-backup-on-error'];
      judgeOperation({ args }, await stage.run(args), ledger);
      lost.push('archive');
    }

    await cluster.stop('immediate');
    for (const name of lost) {
      await rename(sandbox.path(name), sandbox.path(`${name}.away`));
      await sandbox.directory(name);
    }
    if (await this.restore(dice, aim, [])) await this.checkCopy(cluster, aim);
    for (const name of lost) {
      await rm(sandbox.path(name), { recursive: true });
      await rename(sandbox.path(`${name}.away`), sandbox.path(name));
    }
    await cluster.start();
  }

  /** Says whether it was done. After a fault it is run again, as its error advises. */
  private async restore(dice: Dice, { moment, target }: Aim, args: string[]): Promise<boolean> {
    const { stage, ledger } = this;
    if (stage.traits.pushes) {
      // What an earlier --hard-copy put there would stand in for WAL that the repository has lost.
      await rm(stage.cluster.arclogPath, { recursive: true });
      await stage.sandbox.directory('archive');
    }
    const supply = dice.chance(50)
      ? ['--hard-copy', `--arclog-path=${stage.cluster.arclogPath}`]
      : [];
    const command = ['restore', '--recovery-target-action=promote', ...supply, ...target, ...args];
    stage.venue.trace(`restoring ${moment.name}${ledger.owes(moment) ? ', which is owed' : ''}`);

    let result = await stage.run(command, dice.chance(25) ? chooseFault(dice, stage, 4000) : {});
    if (result.sabotaged) stage.venue.count('faults in restores');
    if (result.sabotaged && result.outcome !== 'done') result = await stage.run(command);
    if (result.outcome === 'done') return true;

    if (ledger.owes(moment)) throw new Finding(`${moment.name} is owed, and refused`, result);
    stage.venue.count(ledger.damaged ? 'refusals after damage' : 'refusals of moments not owed');
    return false;
  }

  private async checkCopy(copy: Cluster, aim: Aim): Promise<void> {
    await copy.configure({ archive_mode: 'off' });
    await this.check(copy, aim);
    await copy.stop('immediate');
  }

  private async check(cluster: Cluster, { moment, rows }: Aim): Promise<void> {
    try {
      await cluster.start();
      await waitFor('the recovery', async () => {
        if (!(await runningPostmaster(cluster.pgdata))) throw new Error('the server has stopped');
        return (await cluster.value('SELECT pg_is_in_recovery()').catch(() => '')) === 'false';
      });
    } catch (error) {
      const log = await logTail(cluster.logFile, 15);
      throw new Finding(`the recovery to ${moment.name} fails: ${messageOf(error)}`, log);
    }
    await assertRows(cluster, rows, true);
    this.stage.venue.count('restores');
    if (this.ledger.damaged) this.stage.venue.count('restores despite damage');
  }

  private chooseMoment(dice: Dice): Moment {
    const { ledger } = this;
    const owed = ledger.moments.filter((moment) => ledger.owes(moment));
    if (owed.length > 0 && dice.chance(85)) return dice.pick(owed);
    return dice.pick(ledger.moments.slice(dice.chance(50) ? 0 : -20));
  }

  private chooseAim(dice: Dice): Aim {
    const { ledger } = this;
    const moment = this.chooseMoment(dice);
    const kind = dice.pick(['time', 'xid', 'lsn', 'name'] as const);
    const isBehind = ledger.liesBehindHead(moment);
    const along = timelineOption(isBehind && dice.chance(50) ? ledger.head! : moment);

    if (isBehind && dice.chance(30)) {
      // No PREPARE ends a recovery, so the next one may be replayed.
      const rows = { ...closingRows(moment), prepared: ANYTHING };
      return { moment, rows, target: [`--recovery-target-time=${moment.closedAt}`, along] };
    }
    return {
      moment,
      rows: moment.rows,
      target: [`--recovery-target-${kind}=${moment[kind]}`, along],
    };
  }

  private endOfWal(target: readonly string[]): Aim {
    const moment = this.ledger.head!;
    return { moment, target, rows: closingRows(moment) };
  }
}

function timelineOption({ timeline }: Moment): string {
  return `--recovery-target-timeline=${timeline}`;
}
