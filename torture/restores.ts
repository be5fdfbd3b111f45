import { rename, rm } from 'node:fs/promises';
import { join } from 'node:path';

import { messageOf } from '#common/errors';
import { freePort } from '#common/ports';
import { logTail } from '#postgres/pg-ctl';
import { runningPostmaster } from '#postgres/postmaster';

import { Cluster } from '../sandbox/cluster.js';
import { waitFor } from '../sandbox/wait.js';
import type { Dice } from './dice.js';
import type { Ledger, Moment } from './ledger.js';
import { chooseFault } from './operations.js';
import { assertRows } from './rows.js';
import type { Stage } from './stage.js';
import { Finding } from './verdicts.js';
import type { Workload } from './workload.js';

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
    const moment = toEnd ? ledger.head! : this.chooseMoment(dice);
    const target = toEnd ? [timelineOption(moment)] : this.targetOf(dice, moment);
    if (stage.traits.linksTablespaces || dice.chance(15)) {
      await this.ontoBareHost(dice, moment, target);
    } else await this.beside(dice, moment, target);
  }

  /** The cluster, which has been stopped or killed, goes on from the moment on a new timeline. */
  async inPlace(dice: Dice): Promise<void> {
    const { ledger, stage } = this;
    const head = ledger.head!;
    const toEnd = dice.chance(35);
    const moment = toEnd ? head : this.chooseMoment(dice);
    const target = toEnd ? [] : this.targetOf(dice, moment);
    const args = [...target, ...(dice.chance(50) ? ['--delta'] : [])];

    if (await this.restore(dice, moment, args)) {
      await this.check(stage.cluster, moment);
      ledger.head = moment;
      stage.venue.count('restores in place');
    } else {
      // A refusal must have left the cluster as it was.
      await stage.cluster.start();
      await assertRows(stage.cluster, head.rows, false);
    }
    await ledger.record(stage.cluster);
  }

  /** The copy stays, so that a later delta has something stale to start from. */
  private async beside(dice: Dice, moment: Moment, target: string[]): Promise<void> {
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
      ...target,
      `--pgdata=${copy.pgdata}`,
      `--tablespace-mapping=${this.workload.fixedTablespace}=${join(home, 'fixed')}`,
      ...(isDelta ? ['--delta'] : []),
    ];
    if (await this.restore(dice, moment, args)) await this.checkCopy(copy, moment);
  }

  private async ontoBareHost(dice: Dice, moment: Moment, target: string[]): Promise<void> {
    const { sandbox, cluster, host } = this.stage;
    await cluster.stop('immediate');
    await rename(host, `${host}.away`);
    await sandbox.directory('host');

    if (await this.restore(dice, moment, target)) await this.checkCopy(cluster, moment);
    await rm(host, { recursive: true });
    await rename(`${host}.away`, host);
    await cluster.start();
  }

  /** Says whether it was done. After a fault it is run again, as its error advises. */
  private async restore(dice: Dice, moment: Moment, args: readonly string[]): Promise<boolean> {
    const { stage, ledger } = this;
    const supply = dice.chance(50)
      ? ['--hard-copy', `--arclog-path=${stage.cluster.arclogPath}`]
      : [];
    const command = ['restore', '--recovery-target-action=promote', ...supply, ...args];
    stage.venue.trace(`restoring ${moment.name}${ledger.owes(moment) ? ', which is owed' : ''}`);

    let result = await stage.run(command, dice.chance(25) ? chooseFault(dice, stage, 4000) : {});
    if (result.sabotaged) stage.venue.count('faults in restores');
    if (result.sabotaged && result.outcome !== 'done') result = await stage.run(command);
    if (result.outcome === 'done') return true;

    if (ledger.owes(moment)) throw new Finding(`${moment.name} is owed, and refused`, result);
    stage.venue.count(ledger.damaged ? 'refusals after damage' : 'refusals of moments not owed');
    return false;
  }

  private async checkCopy(copy: Cluster, moment: Moment): Promise<void> {
    await copy.configure({ archive_mode: 'off' });
    await this.check(copy, moment);
    await copy.stop('immediate');
  }

  private async check(cluster: Cluster, moment: Moment): Promise<void> {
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
    await assertRows(cluster, moment.rows, true);
    this.stage.venue.count('restores');
    if (this.ledger.damaged) this.stage.venue.count('restores despite damage');
  }

  private chooseMoment(dice: Dice): Moment {
    const { ledger } = this;
    const owed = ledger.moments.filter((moment) => ledger.owes(moment));
    if (owed.length > 0 && dice.chance(85)) return dice.pick(owed);
    return dice.pick(ledger.moments.slice(dice.chance(50) ? 0 : -20));
  }

  private targetOf(dice: Dice, moment: Moment): string[] {
    const { ledger } = this;
    const kind = dice.pick(['time', 'xid', 'lsn', 'name'] as const);
    const along = ledger.liesBehindHead(moment) && dice.chance(50) ? ledger.head! : moment;
    return [`--recovery-target-${kind}=${moment[kind]}`, timelineOption(along)];
  }
}

function timelineOption({ timeline }: Moment): string {
  return `--recovery-target-timeline=${timeline}`;
}
