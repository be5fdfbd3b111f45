import type { GroupRef } from '#repository/page-group';

import type { Workbench } from '../pool/workbench.js';

/** Checks every stored byte of some groups, and returns how many bytes that was. */
export async function verifyGroups(bench: Workbench, groups: readonly GroupRef[]): Promise<number> {
  await using reader = bench.packReader;
  let bytes = 0;
  for (const group of groups) bytes += await reader.verifyGroup(group);
  return bytes;
}
