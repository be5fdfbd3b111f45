import fc from 'fast-check';
import { expect } from 'vitest';

import { PgmusterError, explain } from '#common/errors';
import { MIB } from '#common/units';

const EXTREMES = [0, 1, 0xff, 0xffff, 0x1_0000, 0x7fff_ffff, 0x8000_0000, 0xffff_ffff];
const SNIPPETS = [
  '\0',
  '\n',
  ' ',
  "'",
  '"',
  '\\',
  '../',
  '/',
  '[',
  '{',
  '- ',
  '*a',
  '=',
  '#',
  '9',
  'F',
  '-1',
  '1e999',
  'null',
  '\xff',
];

type Edit = (bytes: Buffer, at: number) => Buffer;

const splice = (bytes: Buffer, at: number, removed: number, added: Buffer) =>
  Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);

const edit: fc.Arbitrary<Edit> = fc.oneof(
  fc.nat(7).map(
    (bit): Edit =>
      (bytes, at) =>
        splice(bytes, at, 1, Buffer.of(bytes[at] ^ (1 << bit))),
  ),
  fc.constantFrom(...EXTREMES).map(
    (value): Edit =>
      (bytes, at) =>
        splice(bytes, at & ~3, 4, Buffer.from(Uint32Array.of(value).buffer)),
  ),
  fc.constantFrom(1, 5, 60, Infinity).map(
    (count): Edit =>
      (bytes, at) =>
        splice(bytes, at, count, Buffer.alloc(0)),
  ),
  fc.nat(80).map(
    (count): Edit =>
      (bytes, at) =>
        splice(bytes, at, 0, bytes.subarray(at, at + count)),
  ),
  fc.tuple(fc.constantFrom(...SNIPPETS), fc.constantFrom(1, 1, 1, 9, 400, 20_000), fc.nat(2)).map(
    ([text, times, removed]): Edit =>
      (bytes, at) =>
        splice(bytes, at, removed, Buffer.from(text.repeat(times), 'latin1')),
  ),
);

/**
 * Feeds `parse` damaged copies of a sample, whose first `span` bytes are the ones that matter. It
 * must take the sample, refuse some copies with a named error, and never ask for much memory.
 */
export async function survivesDamage(
  sample: Buffer | string,
  parse: (bytes: Buffer) => unknown,
  { span = Infinity, numRuns = 300 } = {},
) {
  const whole = Buffer.from(sample);
  await parse(whole);

  const place = fc.noBias(fc.nat(Math.min(span, whole.length) - 1));
  const damaged = fc
    .array(fc.tuple(edit, place), { minLength: 1, maxLength: 3 })
    .map((edits) => edits.reduce<Buffer>((bytes, [apply, at]) => apply(bytes, at), whole));

  let refusals = 0;
  await fc.assert(
    fc.asyncProperty(damaged, async (bytes) => {
      const before = process.memoryUsage();
      try {
        await parse(bytes);
      } catch (error) {
        const named = explain(error);
        if (!(error instanceof PgmusterError) && named.code !== 'IO_ERROR') throw error;
        expect(named.hint).not.toBe('');
        refusals++;
      }
      const after = process.memoryUsage();
      expect(
        after.arrayBuffers + after.heapUsed - before.arrayBuffers - before.heapUsed,
      ).toBeLessThan(256 * MIB);
    }),
    { seed: 9, numRuns: Number(process.env.PGMUSTER_DAMAGE_RUNS ?? numRuns), endOnFailure: true },
  );
  expect(refusals).toBeGreaterThan(0);
}
