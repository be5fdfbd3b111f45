import { readdir } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';

import { ifExists } from '#common/files';
import { decodeSettings, invalidSetting, readSettingsBytes } from '#common/settings-text';

import { parseConfLine, type ConfSetting } from './conf-file.js';

/** PostgreSQL's own limit. */
export const MAX_INCLUDE_DEPTH = 10;

export interface PlacedSetting extends ConfSetting {
  readonly file: string;
  readonly line: number;
}

export interface ConfTree {
  /** The files that were found, in the order in which the server reads them. */
  readonly files: string[];
  /** In the server's order too, so the last of a name wins. Include directives are among them. */
  readonly settings: PlacedSetting[];
  /** The lines that the server would refuse. */
  readonly malformed: Array<{ readonly file: string; readonly line: number }>;
}

/** Where settings files are read from. */
export interface ConfSource {
  read(path: string): Promise<Buffer | undefined>;
  /** The names in a directory that are not directories. */
  list(directory: string): Promise<string[]>;
}

export const THIS_HOST: ConfSource = {
  read: readSettingsBytes,
  async list(directory) {
    const entries = (await ifExists(readdir(directory, { withFileTypes: true }))) ?? [];
    return entries.filter((entry) => !entry.isDirectory()).map(({ name }) => name);
  },
};

/** Reads configuration files with all that they include. Missing files are passed over. */
export function readConfTree(...paths: string[]): Promise<ConfTree> {
  return readConfTreeFrom(THIS_HOST, paths);
}

export async function readConfTreeFrom(
  source: ConfSource,
  paths: readonly string[],
): Promise<ConfTree> {
  const tree: ConfTree = { files: [], settings: [], malformed: [] };
  for (const path of paths) await readInto(tree, source, path, 0);
  return tree;
}

export function lastSetting({ settings }: ConfTree, name: string): PlacedSetting | undefined {
  return settings.findLast((setting) => setting.name === name);
}

async function readInto(
  tree: ConfTree,
  source: ConfSource,
  file: string,
  depth: number,
): Promise<void> {
  const bytes = await source.read(file);
  if (!bytes) return;
  tree.files.push(file);

  for (const [index, text] of decodeSettings(bytes, file).split('\n').entries()) {
    const setting = parseConfLine(text);
    if (!setting && !/^\s*(#|$)/.test(text)) tree.malformed.push({ file, line: index + 1 });
    if (!setting) continue;
    tree.settings.push({ ...setting, file, line: index + 1 });

    for (const included of await includedBy(setting, file, source)) {
      if (depth === MAX_INCLUDE_DEPTH) {
        throw invalidSetting(file, index + 1, 'includes nest too deeply', 'Remove the circle.');
      }
      await readInto(tree, source, included, depth + 1);
    }
  }
}

/** The files that a setting in `file` includes, if it is a directive. */
export async function includedBy(
  { name, value }: ConfSetting,
  file: string,
  source = THIS_HOST,
): Promise<string[]> {
  const path = resolve(dirname(file), value);
  if (name === 'include' || name === 'include_if_exists') return [path];
  if (name !== 'include_dir') return [];

  return (await source.list(path))
    .filter((entry) => /^[^.].*\.conf$/.test(entry))
    .map((entry) => join(path, entry))
    .sort();
}
