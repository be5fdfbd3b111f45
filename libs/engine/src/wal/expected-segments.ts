import { PgmusterError } from '#common/errors';
import { parseSegmentName, walFileKind } from '#postgres/wal/wal-name';

/**
 * A recovery outlives the restore that prepared it, and its lease. So the restore tells
 * `archive-get` which segments it relies on: losing one then stops the recovery, where it would
 * otherwise end early and open a database that lacks transactions.
 */
export function describeExpected(names: readonly string[], segmentSize: number): string {
  const ranges: Array<[first: string, last: string]> = [];

  for (const name of names) {
    const range = ranges.at(-1);
    const [next, last] = [name, range?.[1] ?? name].map((text) =>
      parseSegmentName(text, segmentSize),
    );
    if (range && next!.timeline === last!.timeline && next!.number === last!.number + 1) {
      range[1] = name;
    } else ranges.push([name, name]);
  }
  return ranges.map((range) => range.join('-')).join(',');
}

export function isExpected(expected: string | undefined, name: string): boolean {
  const ranges = expected ? expected.split(',').map((range) => range.split('-')) : [];
  if (
    !ranges.every(
      (range) => range.length === 2 && range.every((end) => walFileKind(end) === 'segment'),
    )
  ) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${expected}" is not a list of segment ranges`, {
      hint: 'Write each range as FIRST-LAST, with commas between ranges.',
    });
  }
  return (
    walFileKind(name) === 'segment' &&
    ranges.some(([first, last]) => first! <= name && name <= last!)
  );
}
