import type { MirrorPlace } from '#engine/mirror/destination';
import { nextPassphrase, readPassphrase } from '#repository/crypto/passphrase';
import { fieldsOf } from '#settings/lookup';
import { OPTIONS, type Settings } from '#settings/table';
import * as value from '#settings/values';
import type { YamlValue } from '#settings/yaml-reader';
import { NAME_PATTERN, NAME_RULE } from '#workflows/names';

import type { KnownMirrors } from './known-mirrors.js';

/** One of a cluster's mirrors in the agent file. */
export interface MirrorEntry {
  readonly name: string;
  readonly address: string;
  readonly lockDays: number | undefined;
  /** Set when the mirror has a key of its own. */
  readonly passphraseFile: string | undefined;
  /** Its own keep… settings. */
  readonly limits: Settings;
}

const LIMITS = fieldsOf('retention')
  .map(({ option }) => option)
  .filter(({ name }) => name.startsWith('keep'));

/** Each is `NAME: ADDRESS`, or has the address among its keys. */
export function readMirrors(mirrors: YamlValue | undefined): MirrorEntry[] {
  return (mirrors?.entries() ?? []).map(([name, entry]) => {
    if (!NAME_PATTERN.test(name)) throw entry.invalid(`cannot name a mirror: use ${NAME_RULE}`);
    const keys = ['address', 'lockDays', 'passphraseFile', ...LIMITS.map((option) => option.name)];
    const fields = entry.isMap ? entry.fields(keys) : undefined;
    return {
      name,
      address: (fields?.need('address') ?? entry).as(value.repository),
      lockDays: fields?.get('lockDays')?.as(OPTIONS.lockDays.type),
      passphraseFile: fields?.get('passphraseFile')?.as(value.path),
      limits: Object.fromEntries(
        LIMITS.map(({ name: key, type }) => [key, fields?.get(key)?.as(type)]),
      ),
    };
  });
}

export async function placeOf(
  { address, lockDays, passphraseFile }: MirrorEntry,
  known: KnownMirrors,
): Promise<MirrorPlace> {
  const passphrase =
    passphraseFile === undefined ? undefined : await readPassphrase(nextPassphrase(passphraseFile));
  return { address, lockDays, passphrase, hasExisted: await known.has(address) };
}
