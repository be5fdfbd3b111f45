import { isWithin, resolveLinks } from '#common/files';
import type { CopyHome } from '#engine/named-copy/generations';
import { CUT_OFF, type RefreshRequest } from '#engine/named-copy/refresh';
import * as value from '#settings/values';
import type { YamlValue } from '#settings/yaml-reader';
import { NAME_PATTERN, NAME_RULE } from '#workflows/names';

/** One of a cluster's named copies in the agent file. */
export interface CopyEntry extends Pick<
  RefreshRequest,
  'directory' | 'port' | 'script' | 'settings'
> {
  readonly name: string;
}

const DEFAULT_TIMEOUT = 3600;

const SETTING_NAME = /^[a-z_][a-z0-9_]*(\.[a-z_][a-z0-9_]*)*$/;

/** These would lead the copy to the original's files, port or archive. */
const OWN_SETTINGS = ['port', 'data_directory', 'config_file', ...Object.keys(CUT_OFF)];

const settingValue: value.ValueType<string> = {
  expected: 'one line of text',
  parse: (text) => (/[\0\r\n]/.test(text) ? undefined : text),
};

/** `earlier` are the file's copies so far. Each needs a directory and a port of its own. */
export function readCopies(
  copies: YamlValue | undefined,
  earlier: readonly CopyEntry[],
): CopyEntry[] {
  const read: CopyEntry[] = [];
  for (const [name, entry] of copies?.entries() ?? []) {
    const copy = readCopy(name, entry);
    for (const other of [...earlier, ...read]) {
      if (other.port === copy.port) throw entry.invalid(`has the port of the copy "${other.name}"`);
      if (isWithin(other.directory, copy.directory) || isWithin(copy.directory, other.directory)) {
        throw entry.invalid(`has a directory that overlaps that of the copy "${other.name}"`);
      }
    }
    read.push(copy);
  }
  return read;
}

function readCopy(name: string, entry: YamlValue): CopyEntry {
  if (!NAME_PATTERN.test(name)) throw entry.invalid(`cannot name a copy: use ${NAME_RULE}`);
  const fields = entry.fields(['directory', 'port', 'script', 'timeout', 'settings']);
  const text = fields.get('script')?.as(value.text);
  const timeout = fields.get('timeout')?.as(value.integer(1, 86_400));
  if (text === undefined && timeout !== undefined) {
    throw entry.invalid('has "timeout", which needs "script"');
  }
  return {
    name,
    directory: fields.need('directory').as(value.path),
    port: fields.need('port').as(value.port),
    script: text === undefined ? undefined : { text, timeout: timeout ?? DEFAULT_TIMEOUT },
    settings: Object.fromEntries((fields.get('settings')?.entries() ?? []).map(readSetting)),
  };
}

function readSetting([typed, entry]: [string, YamlValue]): [string, string] {
  const name = typed.toLowerCase();
  if (!SETTING_NAME.test(name)) {
    throw entry.invalid("is not the name of one of PostgreSQL's settings");
  }
  if (OWN_SETTINGS.includes(name)) throw entry.invalid('is set by the agent, and cannot be given');
  return [name, entry.as(settingValue)];
}

export async function homeOf(
  { name, pgBin }: { readonly name: string; readonly pgBin: string | undefined },
  { directory }: CopyEntry,
): Promise<CopyHome> {
  return { cluster: name, pgBin, directory: await resolveLinks(directory) };
}
