import type { Dice } from '../dice.js';
import { closingRows } from '../ledger.js';
import type { Life } from '../life.js';
import { digestOf } from '../rows.js';
import { Finding, type Result } from '../verdicts.js';

const ACCIDENTS = [
  ['drop-table', 'DROP TABLE'],
  ['truncate', 'TRUNCATE'],
  ['delete', 'DELETE FROM'],
] as const;

/** A table loses its rows. "events" must name the transaction, and the rows must come back. */
export async function accident(life: Life, dice: Dice): Promise<void> {
  const { stage, ledger } = life;
  const { cluster, sandbox } = stage;
  const table = await life.workload.bulkLoad(dice);
  if (dice.chance(40)) await life.backUp('incremental');
  await cluster.sql(`UPDATE ${table} SET note = md5(note) WHERE id % 40 = ${dice.below(40)}`);
  const before = await ledger.record();

  const [kind, statement] = dice.pick(ACCIDENTS);
  const xid = await cluster.value([
    'BEGIN',
    `${statement} ${table}`,
    'CREATE TEMP TABLE x AS SELECT txid_current()',
    'COMMIT',
    'TABLE x',
  ]);
  await life.write(dice.fork());

  const listed = done(await life.run(dice, ['events', `--table=${table}`]));
  const events = JSON.parse(listed.stdout) as Array<{ kind: string; xid: unknown }>;
  if (!events.some((event) => event.kind === kind && String(event.xid) === xid)) {
    throw new Finding(`"events" misses the ${kind} of transaction ${xid}`, listed.stdout);
  }

  const target = [`--before=${xid}`];
  if (dice.chance(30) || stage.traits.tablespaces === 'linked') {
    await cluster.archiveAll();
    const rows = closingRows(before);
    return life.restores.copy(dice, { moment: before, target, rows, isOwed: ledger.owes(before) });
  }

  done(
    await life.run(dice, [
      'rescue',
      '--dbname=postgres',
      `--table=${table}`,
      ...target,
      '--into=rescued',
      `--pg-bin=${stage.pgBin}`,
      `--scratch=${sandbox.path('scratch')}`,
    ]),
  );
  const [expected, found] = [
    before.rows[`postgres.${table}`],
    await digestOf(cluster, `rescued.${table}`),
  ];
  if (found !== expected) {
    throw new Finding('WRONG ROWS', `rescued.${table}: expected ${expected}, found ${found}`);
  }
  await cluster.sql('DROP SCHEMA rescued CASCADE');
  stage.venue.count('rescues');
  await ledger.record();
}

function done(result: Result): Result {
  if (result.outcome !== 'done') throw new Finding('a command fails for no reason', result);
  return result;
}
