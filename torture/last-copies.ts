import { randomBytes } from 'node:crypto';

import { Child } from '../sandbox/child.js';
import type { Life } from './life.js';
import { Finding } from './verdicts.js';

/** A commit whose row holds a text that nothing else does. */
interface Mark {
  readonly text: string;
  readonly xid: string;
  readonly generation: number;
  readonly timeline: number;
  readonly recordedAt: number;
  /** Its server was a primary no longer, so no backup or retention has a say in it. */
  readonly isStranded: boolean;
}

/** The hosts that the cluster lives on. A copy on any other is thrown away sooner or later. */
const HOSTS = ['a', 'b'];

/**
 * Notices when a commit's last copy vanishes. It marks commits that no archive has yet, and looks
 * for their bytes in the hosts' files. One that is there no longer must come back in a restore.
 */
export class LastCopies {
  private marks: Mark[] = [];

  constructor(private readonly life: Life) {}

  /** Makes a marked commit on the primary. It changes none of the rows that a moment records. */
  async commit({ isStranded = false } = {}): Promise<void> {
    const { stage, ledger } = this.life;
    // With linked tablespaces no restore can run beside the cluster, to prove anything.
    if (stage.traits.tablespaces === 'linked' || ledger.damaged || !ledger.isProtected) return;

    const text = `mark-${randomBytes(8).toString('hex')}`;
    const recordedAt = Date.now();
    // The text is there twice, since the header of a WAL page may cut through one.
    const [row] = await stage.cluster.sql(
      `INSERT INTO ledger.marks VALUES ('${text}', '${text}')
       RETURNING txid_current()::text AS xid, pg_walfile_name(pg_current_wal_lsn()) AS file`,
    );
    const { xid, file } = row as { xid: string; file: string };
    const timeline = parseInt(file.slice(0, 8), 16);
    this.marks.push({ text, xid, generation: ledger.generation, timeline, recordedAt, isStranded });
    stage.venue.trace(`  ${text}: timeline ${timeline}, xid ${xid}`);
    stage.venue.count('marked commits');
  }

  /** A person is about to remove a directory, which excuses the loss of what lies in it. */
  async giveUp(directory: string): Promise<void> {
    this.marks = await absentFrom([directory], this.marks);
  }

  async assertNoneVanished(): Promise<void> {
    const { stage, ledger } = this.life;
    const homes = HOSTS.map((name) => stage.sandbox.path('hosts', name));
    for (const mark of await absentFrom(homes, this.marks)) {
      const isOwed = mark.isStranded
        ? !ledger.damaged
        : ledger.owes({ ...mark, isProtected: true });
      if (isOwed) await this.proveByRestore(mark);
      this.marks = this.marks.filter((other) => other !== mark);
    }
  }

  private async proveByRestore({ text, xid, generation, timeline }: Mark): Promise<void> {
    const { stage } = this.life;
    const vanished = `THE LAST COPY OF A COMMIT HAS VANISHED\n${text} is on no host`;
    const copy = await stage.host('proof', undefined, stage.generations[generation - 1]);
    const result = await stage.run([
      'restore',
      '--copy',
      `--pgdata=${copy.pgdata}`,
      `--recovery-target-xid=${xid}`,
      `--recovery-target-timeline=${timeline}`,
      ...(stage.traits.upgrades ? [`--generation=${generation}`] : []),
    ]);
    if (result.outcome !== 'done') throw new Finding(`${vanished}, and cannot be restored`, result);

    await copy.start();
    await copy.opened();
    const count = await copy.value(`SELECT count(*) FROM ledger.marks WHERE one = '${text}'`);
    if (count !== '1') throw new Finding(`${vanished}, and a restore to it lacks its row`);
    await copy.stop('immediate');
    await stage.emptyHost(copy);
    stage.venue.count('marked commits proven by a restore');
  }
}

/** The marks whose text is in no file under the directories. */
async function absentFrom(directories: readonly string[], marks: Mark[]): Promise<Mark[]> {
  if (marks.length === 0) return marks;
  const texts = marks.flatMap(({ text }) => ['-e', text]);
  // A running server's files come and go, so grep's exit code says nothing.
  const { stdout } = await new Child('grep', ['-rshoazF', ...texts, ...directories]).ended;
  return marks.filter(({ text }) => !stdout.includes(text));
}
