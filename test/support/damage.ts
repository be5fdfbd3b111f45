import fc from 'fast-check';
import { expect } from 'vitest';

import { PgmusterError, corruptData, explain } from '#common/errors';
import { MIB } from '#common/units';
import { checksum, formatChecksum } from '#repository/checksum';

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

/** A copy of `whole` with up to three edits in its first `span` bytes. */
export function damagedBytes(whole: Buffer, span = Infinity) {
  const place = fc.noBias(fc.nat(Math.min(span, whole.length) - 1));
  return fc
    .array(fc.tuple(edit, place), { minLength: 1, maxLength: 3 })
    .map((edits) => edits.reduce<Buffer>((bytes, [apply, at]) => apply(bytes, at), whole));
}

const ODD_VALUES = [
  undefined,
  null,
  true,
  0,
  -1,
  0.5,
  7,
  2 ** 32,
  1e300,
  '',
  'x',
  '../..',
  [],
  [[]],
  {},
];

/** JSON that still parses, in which one value is missing or is another. Edits of its bytes seldom give that. */
function damagedJson(text: string) {
  let count = 0;
  JSON.parse(text, (_, value) => (count++, value));
  return fc
    .tuple(fc.noBias(fc.nat(count - 1)), fc.constantFrom(...ODD_VALUES))
    .map(([nth, odd]) => {
      let at = 0;
      const changed = JSON.parse(text, (_, value) => (at++ === nth ? odd : value));
      return Buffer.from(JSON.stringify(changed) ?? '');
    });
}

/** XML that still parses, in which one element is missing or has another text. */
function damagedXml(text: string) {
  const leaves = [...text.matchAll(/<([\w-]+)>[^<]*<\/\1>/g)];
  return fc
    .tuple(
      fc.constantFrom(...leaves),
      fc.constantFrom(null, null, '', 'x', '-1', 'true', '<a>1</a>'),
    )
    .map(([{ 0: leaf, 1: name, index }, odd]) => {
      const element = odd === null ? '' : `<${name}>${odd}</${name}>`;
      return Buffer.from(text.slice(0, index) + element + text.slice(index + leaf.length));
    });
}

/**
 * Feeds `parse` damaged copies of a sample, whose first `span` bytes are the ones that matter. It
 * must take the sample, refuse some copies with a named error, and never ask for much memory. With
 * a `syntax`, most of the copies keep to that, and so get past the first check.
 */
export async function survivesDamage(
  sample: Buffer | string,
  parse: (bytes: Buffer) => unknown,
  options: { span?: number; numRuns?: number; syntax?: 'json' | 'xml' } = {},
) {
  const { span, numRuns, syntax } = options;
  const whole = Buffer.from(sample);
  await parse(whole);

  const anyhow = damagedBytes(whole, span);
  const wellFormed = syntax && { json: damagedJson, xml: damagedXml }[syntax](whole.toString());
  const damaged = wellFormed ? fc.oneof(anyhow, { arbitrary: wellFormed, weight: 2 }) : anyhow;
  await survivesEach(damaged, parse, numRuns);
}

/** The same, for inputs that the caller has damaged. */
export async function survivesEach<T>(
  damaged: fc.Arbitrary<T>,
  parse: (input: T) => unknown,
  numRuns = 300,
) {
  let refusals = 0;
  await fc.assert(
    fc.asyncProperty(damaged, async (input) => {
      const before = process.memoryUsage();
      try {
        await parse(input);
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

/** For a reader that passes over what is damaged: counts that as a refusal. */
export function refusedUnless(isTaken: unknown) {
  if (!isTaken) throw corruptData('it was passed over');
}

/** A document of the repository whose checksum is right, whatever its body. */
export function asDocument(body: Buffer) {
  return Buffer.from(
    `{"checksum":"${formatChecksum(checksum(body))}","body":${body.toString()}}\n`,
  );
}

export function bodyOf(document: Buffer) {
  return JSON.stringify(JSON.parse(document.toString()).body);
}
