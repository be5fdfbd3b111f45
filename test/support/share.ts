/**
 * The fault tests take too long for CI, which runs one share of them. A seed picks the share, and the
 * steps that its sweeps stop at. Without a seed, everything here lets all tests and all steps run.
 */
import { basename } from 'node:path';
import { crc32 } from 'node:zlib';

import { expect, inject, test } from 'vitest';

declare module 'vitest' {
  interface ProvidedContext {
    faultSeed: number | undefined;
  }
}

/** Any so many seeds in a row run every test once. */
const SHARES = 12;

export const isShare = inject('faultSeed') !== undefined;
export const faultSeed = inject('faultSeed') ?? 0;

/** A number below `count`. A test gets the next one at each of its turns. */
export function sampleOf(count: number) {
  return Math.floor(faultSeed / SHARES) % count;
}

/** 1, 2, 3 and so on. A share gets 1, and then one in every `stride`. */
export function* steps(stride: number) {
  yield 1;
  for (let nth = 2 + sampleOf(stride); ; nth += isShare ? stride : 1) yield nth;
}

/** A file's tests are dealt out in order, so that each share gets its part of every long file. */
let dealt = crc32(basename(expect.getState().testPath!));
const isOurs = () => !isShare || dealt++ % SHARES === faultSeed % SHARES;

function dealing(declare) {
  const one = (name: string, ...rest: unknown[]) => {
    if (isOurs()) declare(name, ...rest);
  };
  return Object.assign(one, {
    each: (cases: readonly unknown[]) => declare.each(cases.filter(isOurs)),
  });
}

/** Vitest's `it`. A test of another share is never declared, so a skip still means a missing part. */
export const it = Object.assign(dealing(test), {
  skipIf: (condition: unknown) => dealing(test.skipIf(condition)),
});
