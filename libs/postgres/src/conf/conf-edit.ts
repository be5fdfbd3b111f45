import { readFile, realpath, stat } from 'node:fs/promises';

import { handOverTo, ifExists, replaceFile, type Owner } from '#common/files';

import { parseConfLine, type ConfSetting } from './conf-file.js';

export interface ConfEdit {
  /** Returns the line that takes a setting's place, null for none, or undefined to leave it. */
  readonly replace?: (setting: ConfSetting, line: string) => string | null | undefined;
  /** Says of a comment whether it goes. */
  readonly drops?: (line: string) => boolean;
  readonly append?: readonly string[];
}

/** Changes a settings file atomically. The lines that are left keep their bytes, in any encoding. */
export async function editConf(
  path: string,
  edit: ConfEdit,
  ifNew: { mode: number; owner: Owner | undefined },
): Promise<void> {
  const asBytes = (line: string): string => Buffer.from(line).toString('latin1');
  const before = (await ifExists(readFile(path, 'latin1'))) ?? '';
  let changed = Boolean(edit.append?.length);

  const kept = (before === '' ? [] : before.replace(/\n$/, '').split('\n')).flatMap((bytes) => {
    const line = Buffer.from(bytes, 'latin1').toString();
    const setting = parseConfLine(line);
    const replacement = setting
      ? edit.replace?.(setting, line)
      : edit.drops?.(line)
        ? null
        : undefined;
    if (replacement === undefined) return [bytes];

    changed = true;
    return replacement === null ? [] : [asBytes(replacement)];
  });
  if (!changed) return;

  const after = [...kept, ...(edit.append ?? []).map(asBytes)].map((line) => `${line}\n`).join('');
  const stats = await ifExists(stat(path));
  const access = stats ? { mode: stats.mode & 0o777, owner: handOverTo(stats) } : ifNew;
  await replaceFile(stats ? await realpath(path) : path, Buffer.from(after, 'latin1'), access);
}
