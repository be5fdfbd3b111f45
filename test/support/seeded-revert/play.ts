import { readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { expect } from 'vitest';

import { expectError, type Site } from '../site.js';
import { expectedOutcome } from './conflicts.js';
import { Dice } from './dice.js';
import { harmOfKind, randomAccident, type Kind } from './harm.js';
import { randomSchema } from './schema.js';
import { JudgedShop } from './shop.js';
import { differences, parentsIn, violationsIn, type State } from './state.js';
import { harmlessWrite, riskyWrite, writableTags, writeOfFree, type Write } from './writers.js';

/** `usual`, unless PGMUSTER_SEED says where to begin, or PGMUSTER_SEEDS how many to play. */
export function seedsOr(usual: number[]) {
  const { PGMUSTER_SEED: first, PGMUSTER_SEEDS: count } = process.env;
  if (first === undefined && count === undefined) return usual;
  return Array.from({ length: Number(count ?? 1) }, (_, i) => Number(first ?? 1) + i);
}

/**
 * Makes random tables, has accidents befall them amid other writes, and reverts those while a writer runs.
 * Odd seeds have later writes that meet the damage, whose conflicts they skip and overwrite in turn.
 * Every fifth seed's accident is a span of time.
 */
export async function playRevert(site: Site, seed: number) {
  const dice = new Dice(seed);
  await using shop = await JudgedShop.open(site, `shop_${seed}`, randomSchema(dice));
  try {
    await play(site, shop, dice);
  } catch (error) {
    const story = join(tmpdir(), `pgmuster-revert-${seed}.sql`);
    writeFileSync(story, `${shop.story.join(';\n')};\n`);
    (error as Error).message += `\nThe statements of the seed ${seed} are in ${story}.`;
    throw error;
  }
}

async function play(site: Site, shop: JudgedShop, dice: Dice) {
  const { tables } = shop;
  await site.backUp('full');
  const which = await (dice.seed % 5 === 0
    ? sufferSpan(site, shop, dice)
    : sufferTransactions(shop, dice));
  const [before, after] = [await shop.judged(), await shop.state()];
  for (let i = 0; i < 10; i++) await shop.write(harmlessWrite(dice, tables, before, after));
  for (let left = dice.seed % 2 === 1 ? 1 + dice.below(8) : 0; left > 0; left--) {
    const write = riskyWrite(dice, tables, before, after);
    if (write) await shop.write(write);
  }
  if (dice.oneIn(3)) await site.cluster.sql('VACUUM', shop.database);

  const revert = (...args: string[]) => [
    'revert',
    '-d',
    shop.database,
    '--yes',
    '--scratch',
    site.sandbox.path('scratch'),
    ...args,
  ];
  const now = await shop.state();
  const choice = dice.seed % 4 === 3 ? 'overwrite' : 'skip';
  const { conflicts, state: wanted } = expectedOutcome(
    { before, after, now },
    choice === 'overwrite',
  );
  if (conflicts.size > 0) {
    const versions = await shop.versions();
    expectError(await site.run(...revert(...which)), 'REVERT_CONFLICT', 21);
    expect(await shop.versions(), 'a refusal writes nothing').toEqual(versions);
  }

  const command = revert(...which, ...(conflicts.size > 0 ? ['--on-conflict', choice] : []));
  // Only a delete and an insert give a row its old identity, and a writer that waits for it then misses it.
  const getsOldIdentity = (tag: number) =>
    before.rows.get(tag)!.table.keyStyle === 'identity' &&
    before.rows.get(tag)!.row.id !== after.rows.get(tag)!.row.id;
  const writable = writableTags(before, after).filter(
    (tag) => now.rows.has(tag) && !getsOldIdentity(tag),
  );
  const summary = await whileWriting(shop, writable, [now, wanted], site.json(...command));
  const reverted = await shop.state();
  expect(violationsIn(reverted)).toEqual([]);
  expect(await shop.hasFired()).toBe(false);
  expect(conflictsIn(summary), JSON.stringify([...conflicts])).toEqual(
    [...conflicts.keys()].sort((a, b) => a - b),
  );
  expect(differences(reverted, wanted), 'against the rules').toEqual([]);
  await expectJudged(shop, reverted, new Set(conflicts.keys()), before);

  const versions = await shop.versions();
  expect(await site.json(...command)).toMatchObject({ outcome: 'unchanged' });
  expect(await shop.versions(), 'a second run writes nothing').toEqual(versions);

  if (differences(reverted, now).length > 0) {
    await site.json(...revert('--xid', String(summary.xid)));
  }
  expect(differences(await shop.state(), now), 'after reverting the revert').toEqual([]);
  expect(await shop.hasFired()).toBe(false);
}

/** Commits one to three accidents with good writes between them, and returns the options that name them. */
async function sufferTransactions(shop: JudgedShop, dice: Dice) {
  const xids: number[] = [];
  for (const count = 1 + dice.below(3); xids.length < count;) {
    const versions = JSON.stringify(await shop.versions());
    const xid = await shop.suffer(randomAccident(dice, shop.tables));
    if (xid === undefined) continue;
    if (JSON.stringify(await shop.versions()) !== versions) xids.push(xid);
    await writeBetween(shop, dice, () => true);
  }
  return ['--xid', xids.join(',')];
}

/** Many small accidents of one kind in one table, among good writes of other kinds and tables. */
async function sufferSpan(site: Site, shop: JudgedShop, dice: Dice) {
  const table = dice.pick(shop.tables);
  const kind = dice.pick<Kind>(['delete', 'update', 'insert']);
  const since = await site.cluster.now();
  for (let i = 0; i < 15; i++) {
    await shop.suffer([harmOfKind(dice, table, kind, `tag = ${table.base + 1 + 3 * i}`)]);
    await writeBetween(shop, dice, (write) => write.table !== table || write.kind !== kind);
  }
  const until = await site.cluster.now();
  // Times count to the millisecond.
  await site.cluster.waitUntil(`clock_timestamp() > '${until}'::timestamptz + interval '2 ms'`);
  return ['--since', since, '--until', until, '--table', table.name, '--kind', kind];
}

async function writeBetween(shop: JudgedShop, dice: Dice, isAllowed: (write: Write) => boolean) {
  const [before, after] = [await shop.judged(), await shop.state()];
  for (let i = 0; i < 2; i++) {
    const write = harmlessWrite(dice, shop.tables, before, after);
    if (isAllowed(write)) await shop.write(write);
  }
}

/** Updates some rows over and over until `work` ends, and notes each write in `states`. None may be lost. */
async function whileWriting<T>(
  shop: JudgedShop,
  tags: number[],
  states: State[],
  work: Promise<T>,
) {
  let isDone = false;
  const ended = Promise.allSettled([work]).then(() => (isDone = true));
  try {
    for (let value = 1; tags.length > 0 && !isDone; value++) {
      const tag = tags[(value * 7919) % tags.length];
      const write = writeOfFree(states[0], tag, value);
      // PostgreSQL asks a writer to try again when its row has just moved to another partition.
      const isWritten = await shop
        .write(write)
        .catch((error) => (error.code === '40001' ? shop.write(write) : Promise.reject(error)));
      expect(isWritten, `${write.sql} finds its row during the revert`).toBe(true);
      shop.story.pop();
      for (const { rows } of states) {
        const { table, row } = rows.get(tag)!;
        rows.set(tag, { table, row: { ...row, free: String(value) } });
      }
      await Promise.race([ended, sleep(2)]);
    }
  } finally {
    await ended;
  }
  return work;
}

function conflictsIn({ conflictsFile, tables }) {
  const lines = conflictsFile ? readFileSync(conflictsFile, 'utf8').trimEnd().split('\n') : [];
  expect(tables.reduce((total, { conflicts }) => total + conflicts, 0)).toBe(lines.length);
  return lines
    .map((line) => JSON.parse(line))
    .map(({ before, after }) => Number((before ?? after).tag))
    .sort((a, b) => a - b);
}

/**
 * The shop equals its judge. With conflicts it may differ in those rows, in the rows whose write the judge
 * refused, and in their descendants, which cascades have reached in only one of the two.
 */
async function expectJudged(
  shop: JudgedShop,
  reverted: State,
  conflicts: Set<number>,
  before: State,
) {
  const judged = await shop.judged();
  const excused = new Set(conflicts.size > 0 ? [...conflicts, ...shop.refused] : []);
  const links = [reverted, judged, before].flatMap((state) => [...parentsIn(state)]);
  for (const tag of excused) {
    for (const [child, parent] of links) if (parent === tag) excused.add(child);
  }

  const without = ({ rows, others }: State) => ({
    rows: new Map([...rows].filter(([tag]) => !excused.has(tag))),
    others,
  });
  expect(differences(without(reverted), without(judged)), 'against the judge').toEqual([]);
}
