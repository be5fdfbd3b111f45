import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';

import { Cluster } from '../../sandbox/cluster.js';
import { filesUnder } from '../../sandbox/faults.js';
import { endOfWal } from '../aims.js';
import type { Dice } from '../dice.js';
import type { Life } from '../life.js';
import type { Stage } from '../stage.js';
import { Finding } from '../verdicts.js';

const NEIGHBOUR = 'neighbour';
const MAX_SEGMENTS = 40;

/**
 * A shell profile names another cluster of the host, while commands run for ours. Each may work or
 * be refused, but none may change a file of the other, whose kept cluster is among those files.
 */
export async function twoClusters(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger } = life;
  const { pgdata: PGDATA, arclogPath: ARCLOG_PATH } = await restoredNeighbour(stage);
  const home = stage.sandbox.path(NEIGHBOUR);
  const before = digestsUnder(home);

  // A later backup than the neighbour's restore is what would end the keeping of its old cluster.
  await life.write(dice.fork());
  await stage.cluster.archiveAll();
  await life.backUp('incremental');

  const copy = await stage.host('copy');
  await stage.emptyHost(copy);
  const commands: Array<[args: string[], ...environments: NodeJS.ProcessEnv[]]> = [
    [['validate'], { PGDATA }, { PGDATA, ARCLOG_PATH }],
    [['backup', '--backup-mode=incremental'], { PGDATA }, { PGDATA, ARCLOG_PATH }],
    [['backup', '--backup-mode=archive', '--keep-arclog-files=1'], { ARCLOG_PATH }],
    [['restore', '--copy', `--pgdata=${copy.pgdata}`, '--hard-copy'], { PGDATA, ARCLOG_PATH }],
    [['restore', ...dice.pick([[], ['--delta'], ['--discard-old']])], { PGDATA }],
    [['restore', '--undo'], { PGDATA }],
    [['restore', '--forget-old'], { PGDATA }],
    [[dice.pick(['check', 'combine', 'purge'])], { PGDATA, ARCLOG_PATH }],
  ];
  for (const [args, ...environments] of commands) {
    const env = dice.pick(environments);
    const result = await stage.run(args, { env });
    const after = digestsUnder(home);
    const changed = Object.keys({ ...before, ...after }).filter((f) => before[f] !== after[f]);
    if (changed.length > 0) {
      const what = `with its ${Object.keys(env).join(' and ')}: ${changed.slice(0, 5).join(', ')}`;
      throw new Finding(`ANOTHER CLUSTER'S FILES HAVE CHANGED\n${what}`, result);
    }
    stage.venue.count("commands in another cluster's environment");
  }
  await rm(home, { recursive: true });

  // Nothing of the other cluster may have got into our repository either.
  await life.write(dice.fork());
  await stage.cluster.archiveAll();
  await life.restores.copy(dice, endOfWal(ledger));
}

/** A stopped cluster that has been restored and has opened. Its archive has names that ours has too. */
async function restoredNeighbour(stage: Stage): Promise<Cluster> {
  const { sandbox, pgBin } = stage;
  const neighbour = await Cluster.create(sandbox, pgBin, NEIGHBOUR, {
    initdb: ['--wal-segsize=1'],
    settings: { fsync: 'off', shared_buffers: '2MB' },
  });
  const env = {
    BACKUP_PATH: sandbox.path(NEIGHBOUR, 'repository'),
    PGDATA: neighbour.pgdata,
    PGPORT: String(neighbour.port),
    ARCLOG_PATH: neighbour.arclogPath,
    PGMUSTER_PASSPHRASE_FILE: undefined,
    // Its server has the true time.
    LD_PRELOAD: undefined,
  };
  const run = async (...args: string[]): Promise<void> => {
    const result = await stage.run(args, { env });
    if (result.outcome !== 'done') throw new Finding('a command fails for no reason', result);
  };

  await run('init');
  await run('backup', '--backup-mode=full');
  await run('validate');
  const ours = await stage.cluster.value('SELECT pg_current_wal_lsn()');
  for (let left = MAX_SEGMENTS; left > 0; left--) {
    const statements = ['SELECT txid_current()', `SELECT pg_switch_wal() > '${ours}'`];
    if ((await neighbour.value(statements)) === 'true') break;
  }
  await neighbour.stop();
  await run('restore');
  await neighbour.start();
  await neighbour.waitUntil('NOT pg_is_in_recovery()');
  await neighbour.stop();
  return neighbour;
}

/** The spool is left out, since the prefetcher of its recovery may still be clearing it. */
function digestsUnder(directory: string): Record<string, string> {
  const files = filesUnder(directory).filter((file) => !file.includes('/pgmuster_spool/'));
  return Object.fromEntries(files.map((file) => [file, hash('sha1', readFileSync(file))]));
}
