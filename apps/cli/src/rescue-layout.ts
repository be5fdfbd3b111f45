import { formatSize } from '#common/units';
import type { RescueResult } from '#engine/rescue/rescue';

import { plain } from './columns.js';
import { labelled } from './plan-layout.js';

export function describeRescue(result: RescueResult): string {
  const { file, schema, tables, leftOut, plan, script, next } = result;
  const { sharedSequences = [], largeObjects } = result;
  const lines = [
    ...(plan
      ? [
          ['target', plan.target],
          ['backup', `${plan.chain.at(-1)!.id}, of which ${formatSize(plan.bytes)}`],
        ]
      : []),
    ...tables.map(({ table, as = table, rows }) => [
      'table',
      `${table}${as === table ? '' : ` as ${as}`}${rows === undefined ? '' : `, ${rows} row(s)`}`,
    ]),
    ...(largeObjects ? [['with them', `${largeObjects} large object(s)`]] : []),
    ...sharedSequences.map((name) => ['shared', `sequence ${name}`]),
    ...(script?.adds ?? []).map((what) => ['script adds', what]),
    ...leftOut.map((what) => ['left out', what]),
    file === undefined ? ['schema', schema!] : ['file', file],
    ...(next === undefined ? [] : [['next', next]]),
    ...(script ? [['command', script.command]] : []),
  ];
  return labelled(lines.map((line) => line.map(plain)));
}
