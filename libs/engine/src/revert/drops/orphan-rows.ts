import { appendFile } from 'node:fs/promises';

import { decodeText } from '#postgres/wal/encodings';

import type { SampleRow, ShownRow } from '../revert-request.js';
import type { DroppedRelation } from './drop.js';

/** So many rows of each table are shown. */
const SAMPLES = 3;

type Values = ReadonlyArray<Buffer | null>;

/** The rows of dropped tables that do not come back, as samples and as lines for the file of conflicts. */
export class OrphanRows {
  readonly samples: SampleRow[] = [];

  /** `file` gets the lines. `encoding` is that of pg_database. */
  constructor(
    readonly file: string,
    private readonly encoding: number,
  ) {}

  async add(table: DroppedRelation, rows: readonly Values[]): Promise<void> {
    const shown = (bytes: Buffer): string =>
      decodeText(bytes, this.encoding) ?? bytes.toString('latin1').replace(/\P{ASCII}/gu, '?');
    const room =
      SAMPLES - this.samples.filter((sample) => sample.table === shown(table.rootBytes)).length;
    this.samples.push(...rows.slice(0, room).map((values) => versionsOf(table, values, shown)));

    const asIs = (bytes: Buffer): string => bytes.toString('latin1');
    const lines = rows.map(
      (values) =>
        `${JSON.stringify({ ...versionsOf(table, values, asIs), isOverwritten: false })}\n`,
    );
    await appendFile(this.file, lines.join(''), { encoding: 'latin1', mode: 0o600 });
  }
}

function versionsOf(
  table: DroppedRelation,
  values: Values,
  decode: (bytes: Buffer) => string,
): SampleRow {
  const { columns, columnBytes, rootBytes, keys } = table;
  const show = (names: readonly string[]): ShownRow =>
    Object.fromEntries(
      [...columns.keys()]
        .filter((at) => names.includes(columns[at]!))
        .map((at) => [decode(columnBytes[at]!), values[at] ? decode(values[at]) : null]),
    );
  return {
    table: decode(rootBytes),
    key: show(keys[0] ?? []),
    conflict: 'parent-gone',
    before: show(columns),
    after: null,
    now: null,
  };
}
