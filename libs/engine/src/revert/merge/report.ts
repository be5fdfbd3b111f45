import { createReadStream } from 'node:fs';
import { open, rename, rm, writeFile } from 'node:fs/promises';

import type { ConflictCause, TableRevert } from '#catalog/revert';
import { replacementOf } from '#common/files';
import { MIB } from '#common/units';
import { decodeText } from '#postgres/wal/encodings';

import type { SampleRow, ShownRow } from '../revert-request.js';
import { valueOf } from '../spool.js';
import { storedColumns, type Column } from '../table-shape.js';
import type { TableMerge } from './table-merge.js';
import { indexesAtRisk } from './unique-keys.js';
import type { Row } from './undo-row.js';

/** Of each table, so many rows that are written, and so many in conflict. */
const SAMPLES = 3;

export function countRows(merge: TableMerge): TableRevert {
  const counts = { unharmed: 0, keep: 0, insert: 0, update: 0, delete: 0 };
  const causes: Partial<Record<ConflictCause, number>> = {};
  let conflicts = 0;
  let skipped = 0;
  for (let row = 0; row < merge.count; row++) {
    const action = merge.actionOf(row);
    const cause = merge.causeOf(row);
    counts[action]++;
    if (!cause) continue;
    causes[cause] = (causes[cause] ?? 0) + 1;
    conflicts++;
    if (action === 'keep') skipped++;
  }
  return {
    table: merge.live.shape.name,
    inserted: counts.insert,
    updated: counts.update,
    deleted: counts.delete,
    unchanged: counts.keep - skipped + counts.unharmed,
    conflicts,
    overwritten: conflicts - skipped,
    causes,
  };
}

/** What the user cannot tell from the counts. */
export function notesOn(merge: TableMerge): string[] {
  const { shape, columns, sources, dropped, unloggedChildren } = merge.live;
  const list = (some: readonly Column[]): string => some.map(({ sql }) => sql).join(', ');
  const added = merge.has('insert') ? columns.filter((_, at) => sources[at]! < 0) : [];
  const gone = storedColumns(merge.damage.shape).filter((_, at) => dropped.includes(at));
  const contested = columns.filter((_, at) => merge.contested.has(at));
  const deferrable = indexesAtRisk(merge).find(({ isDeferrable }) => isDeferrable);
  return [
    contested.length > 0 &&
      `in ${shape.name}, the damaged columns that were written again are: ${list(contested)}`,
    added.length > 0 &&
      `in ${shape.name}, rows that come back get the default of what was added since: ${list(added)}`,
    gone.length > 0 &&
      `in ${shape.name}, what was dropped since is not written: ${list(gone)}. To get that back too, revert its drop first; if this revert is done, take it back before`,
    deferrable &&
      `writers of ${shape.name} wait until the revert ends, since ${deferrable.name} is deferrable`,
    ...unloggedChildren.map(
      (child) =>
        `what cascaded from ${shape.name} to ${child} is not taken back, since that table is unlogged`,
    ),
  ].filter((note) => typeof note === 'string');
}

export function samplesOf(merge: TableMerge, encoding: number): SampleRow[] {
  const decode = (bytes: string): string =>
    decodeText(Buffer.from(bytes, 'latin1'), encoding) ?? bytes.replace(/\P{ASCII}/gu, '?');
  const first = (isWanted: (row: number) => boolean): number[] =>
    merge.histories.lasts.keys().filter(isWanted).take(SAMPLES).toArray();
  const isWritten = (row: number): boolean => !['unharmed', 'keep'].includes(merge.actionOf(row));
  return [
    ...first((row) => isWritten(row) && !merge.causeOf(row)),
    ...first((row) => merge.causeOf(row) !== undefined),
  ].map((row) => versionsOf(merge, row, decode));
}

/** Writes one JSON object a line, in the database's own encoding, for its owner's eyes only. `moreLines` is a file to add. */
export async function writeConflicts(
  path: string,
  merges: readonly TableMerge[],
  moreLines?: string,
): Promise<void> {
  const unfinished = replacementOf(path);
  await rm(unfinished, { force: true });
  await using file = await open(unfinished, 'wx', 0o600);
  let text = '';
  for (const merge of merges) {
    for (let row = 0; row < merge.count; row++) {
      if (!merge.causeOf(row)) continue;
      const isOverwritten = merge.actionOf(row) !== 'keep';
      text += `${JSON.stringify({ ...versionsOf(merge, row, (bytes) => bytes), isOverwritten })}\n`;
      if (text.length < MIB) continue;
      await file.appendFile(text, 'latin1');
      text = '';
    }
  }
  await file.appendFile(text, 'latin1');
  if (moreLines !== undefined) await writeFile(file, createReadStream(moreLines));
  // Of a row that is overwritten, this may be the only copy at hand.
  await file.sync();
  await rename(unfinished, path);
}

/** A row before its first change, after its last, and now. `decode` gets a string with a character for each byte. */
function versionsOf(merge: TableMerge, row: number, decode: (bytes: string) => string): SampleRow {
  const { shape, columns, identity, isKeyed } = merge.live;
  const show = (values: Row, places: Iterable<number> = values.keys()): ShownRow =>
    Object.fromEntries(
      [...places]
        .filter((at) => values[at] !== undefined)
        .map((at) => {
          const value = valueOf(values[at]!);
          return [decode(columns[at]!.nameBytes), value && decode(value)];
        }),
    );

  const steps = merge.stepsOf(row);
  const { before } = steps[0]!;
  const { after } = steps.at(-1)!;
  const now = merge.now(row)?.values ?? null;
  return {
    table: decode(shape.nameBytes),
    key: show((before ?? after)!, isKeyed ? identity.map(({ at }) => at) : []),
    conflict: merge.causeOf(row),
    before: before && show(before),
    after: after && show(after),
    now: now && show(now),
  };
}
