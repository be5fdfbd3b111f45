import { expect, it } from 'vitest';

import { changesOf, linkHistories } from './histories.js';

/** Transactions are parted by "|". A history is the numbers of its changes, with "!" if its row is not looked for. */
function link(text: string, isKeyed: boolean) {
  const transactions = text.split(' | ').map((one) => one.split(' '));
  const changes = transactions.flat().map((change) => change.split('>'));
  let next = 0;
  const histories = linkHistories({
    groups: transactions.map((one) => one.map(() => next++)),
    count: changes.length,
    isKeyed,
    identity: (change, side) => changes[change]![side === 'before' ? 0 : 1] || undefined,
  });
  return Array.from(
    histories.lasts,
    (last, i) => changesOf(histories, i).join('') + (histories.isSought[last] ? '' : '!'),
  ).join(' ');
}

it.each([
  ['rows of their own', 'a>a b> >c', true, '0 1 2'],
  ['a key that changes twice', 'a>b | b>c', true, '01'],
  ['keys that swap, and one goes on', 'a>b b>a | a>c', true, '0 12'],
  ['a key that is deleted and inserted', '>a a>', true, '10'],
  ['a deleted key that another row takes', 'a> b>a', true, '0! 1'],
  ['a row that others deleted in between', 'a>a | >a', true, '0! 1'],
  ['equal rows', 'a>b a>b | b>c', false, '0 12'],
  ['equal rows that are reloaded', 'a> a> >a', false, '0! 12'],
])('%s', (_, changes, isKeyed, histories) => {
  expect(link(changes, isKeyed)).toBe(histories);
});
