/** Compares what a command has printed with what a page shows. */

/** What differs from run to run. Everything else, such as counts of rows and timelines, must be equal. */
const VARYING: Record<string, RegExp> = {
  file: /(?<=pgmuster-conflicts-)\d+-[\da-f]{6}/,
  token: /\bpgm[a-z]?_[\w-]{8,}/,
  id: /\b\d{8}T\d{6}Z-[\da-f]{6}\b|\b[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}\b/,
  time: /\b\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|\+00)?)?/,
  segment: /(?<=\b[\dA-F]{8})[\dA-F]{16}\b/,
  xid: /(?<=[Tt]ransaction |--xid )\d+|\b\d+(?= +[\dA-F]+\/[\dA-F]{6,}$)/,
  lsn: /\b[\dA-F]+\/[\dA-F]{6,8}\b/,
  port: /(?<=port:? |127\.0\.0\.1:)\d+/,
  pid: /(?<=pid: |"pid":)\d+/,
  folder: /\b\d{8}\/\d{6}\b/,
  size: /\b\d+(?:\.\d+)? ?[kMGT]?B\b/,
  duration: /\b\d+(?:\.\d+)? ?(?:ms|s|m|h|d)\b/,
  count: /\b\d+(?= (?:WAL (?:file|segment)|unarchived WAL|tables and|indexes))/,
};

const ANY_VARYING = new RegExp(
  Object.entries(VARYING)
    .map(([kind, pattern]) => `(?<${kind}>${pattern.source})`)
    .join('|'),
  'g',
);

/** A reader copies these from one command's output into a later command. */
const COPIED = new Set(['file', 'token', 'id', 'time', 'xid', 'port']);

/** A line of a page that stands for any number of lines. */
const ELISION = '...';

function kindOf(groups: Record<string, string | undefined>) {
  return Object.keys(VARYING).find((kind) => groups[kind] !== undefined)!;
}

/** The line with a name in place of each varying value, and with no regard to the width of columns. */
function masked(line: string) {
  return line
    .replaceAll(ANY_VARYING, (...match) => `<${kindOf(match.at(-1))}>`)
    .replaceAll(/([ =-])\1+/g, '$1')
    .trim();
}

function copiedValues(line: string) {
  return [...line.matchAll(ANY_VARYING)]
    .filter(({ groups }) => COPIED.has(kindOf(groups!)))
    .map(([value]) => value);
}

/**
 * The page is right if `shown` and `printed` come out equal. `values` maps each id, time or port on
 * the page to the one that was printed in its place.
 */
export function compare(pageLines: string[], output: string) {
  const lines = output.trimEnd() === '' ? [] : output.trimEnd().split('\n');
  const shown = pageLines.map(masked);
  const printed: string[] = [];
  const values = new Map<string, string>();

  for (const [i, wanted] of shown.entries()) {
    if (wanted === ELISION) {
      const isLast = i === shown.length - 1;
      const skipped = isLast ? lines.length : lines.map(masked).indexOf(shown[i + 1]);
      lines.splice(0, Math.max(skipped, 0));
      printed.push(ELISION);
      continue;
    }
    const line = lines.shift();
    if (line === undefined) break;
    printed.push(masked(line));
    if (masked(line) !== wanted) continue;
    const real = copiedValues(line);
    copiedValues(pageLines[i]).forEach((value, n) => values.set(value, real[n]));
  }
  return {
    shown: shown.join('\n'),
    printed: [...printed, ...lines.map(masked)].join('\n'),
    values,
  };
}
