import type { Session } from './session.js';

/** What synchronous_standby_names makes of a receiver. */
export type Standing =
  /** No commit waits for it. */
  | 'unnamed'
  /** Only a `*` matches it, as that would any standby. */
  | 'wildcard'
  /** It is named, and others can do in its place. */
  | 'optional'
  /** Commits wait for it while it is connected, and otherwise for others. */
  | 'preferred'
  /** No commit ends without it. */
  | 'needed';

const HEAD = /^\s*(?:(any|first)\s+)?(\d+)\s*\((.*)\)\s*$/is;
const NAME = /"((?:[^"]|"")*)"|[^\s,]+/g;

/** `setting` is one that the server has accepted. It compares names without regard to case. */
export function standingIn(setting: string, name: string): Standing {
  const [, method = 'first', count = '1', list = setting] = HEAD.exec(setting) ?? [];
  const names = Array.from(list.matchAll(NAME), ([word, quoted]) =>
    (quoted?.replaceAll('""', '"') ?? word).toLowerCase(),
  );
  const own = name.toLowerCase();
  const place = names.indexOf(own);
  const wildcard = names.indexOf('*');
  if (place < 0) return wildcard < 0 ? 'unnamed' : 'wildcard';

  const others = new Set(names).size - 1;
  if (wildcard < 0 && others < Number(count)) return 'needed';
  if (method.toLowerCase() === 'any') return 'optional';
  if (place < Number(count)) return 'preferred';
  // The first entry that matches gives the priority, so it would compete with the standbys there.
  return wildcard >= 0 && wildcard < place ? 'wildcard' : 'optional';
}

export async function standingOf(session: Session, name: string): Promise<Standing> {
  const { setting } = await session.one<{ setting: string }>(
    `SELECT current_setting('synchronous_standby_names') AS setting`,
  );
  return standingIn(setting, name);
}
