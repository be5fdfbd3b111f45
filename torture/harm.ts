import { chownSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { relative } from 'node:path';

import { filesUnder } from '../sandbox/faults.js';
import type { Dice } from './dice.js';
import type { Stage } from './stage.js';

/** Each kind is as likely as its weight, however few files it has. */
const DATA: ReadonlyArray<readonly [number, RegExp]> = [
  [4, /\.pack$/],
  [2, /manifest$/],
  [5, /^wal\//],
];
const KINDS: ReadonlyArray<readonly [number, RegExp]> = [
  ...DATA,
  [3, /^catalog\//],
  [2, /^(history|saved-wal)\//],
  [1, /^[^/]+\.json$/],
];

type Harm = (bytes: Buffer, dice: Dice, sibling: Buffer) => Buffer | undefined;

const HARMS: Readonly<Record<string, Harm>> = {
  'flips a bit of'(bytes, dice) {
    const changed = Buffer.from(bytes);
    changed[dice.below(changed.length)]! ^= 1 << dice.below(8);
    return changed;
  },
  'zeroes a block of'(bytes, dice) {
    const start = dice.below(bytes.length);
    return Buffer.from(bytes).fill(0, start, Math.min(bytes.length, start + 4096));
  },
  'cuts short': (bytes, dice) => bytes.subarray(0, dice.below(bytes.length)),
  "puts another file's bytes into": (_bytes, _dice, sibling) => sibling,
  removes: () => undefined,
};

/** Harms one of the repository's files, mostly a recent one. Returns the function that mends it. */
export function damageRepository(
  dice: Dice,
  { storage, venue }: Stage,
  what: 'anything' | 'data',
): () => void {
  const { repository } = storage;
  const kind = dice.weighted(what === 'data' ? DATA : KINDS);
  const files = filesUnder(repository).filter(
    (path) =>
      kind.test(relative(repository, path).replace(/^generations\/\d+\//, '')) &&
      !path.endsWith('.unfinished'),
  );
  if (files.length === 0) return () => {};

  const path = files[files.length - dice.upTo(files.length)]!;
  const [bytes, { uid, gid }] = [readFileSync(path), statSync(path)];
  const [name, harm] = dice.pick(Object.entries(HARMS));
  const harmed = bytes.length > 0 ? harm(bytes, dice, readFileSync(dice.pick(files))) : undefined;
  // It may be the very bytes that were there, which nothing mends and a power cut must not take.
  if (harmed) writeFileSync(path, harmed, { flush: true });
  else rmSync(path);
  venue.trace(`damage ${name} ${relative(repository, path)}`);
  venue.count('damaged files');

  return () => {
    writeFileSync(path, bytes);
    chownSync(path, uid, gid);
  };
}
