import { SETTINGS, type Setting, type ValuesOf } from '#pg-rman/settings';
import * as value from '#pg-rman/values';
import { MANIFEST_CHECKSUMS } from '#postgres/manifest-checksums';

export interface Option<T> extends Setting<T> {
  /** It may be given more than once, and its type makes a list of one. */
  readonly repeatable?: boolean;
}

const flag = { type: value.boolean, flag: true };

const tablespaceMapping: value.ValueType<Array<{ from: string; to: string }>> = {
  expected: 'OLD=NEW with two absolute paths (write \\= for an equals sign in a path)',
  parse(text) {
    const parts = text
      .split(/(?<!\\)=/)
      .map((part) => value.path.parse(part.replaceAll('\\=', '=')));
    const [from, to] = parts;
    return parts.length === 2 && from && to ? [{ from, to }] : undefined;
  },
};

const texts: value.ValueType<string[]> = {
  expected: 'some text',
  parse: (text) => (text ? [text] : undefined),
};

const note: value.ValueType<string> = {
  expected: 'one line of at most 200 characters',
  parse: (text) => (/^\P{Cc}{0,200}$/u.test(text) ? text : undefined),
};

/** Everything that the command line takes: the settings, and what only it can say. */
export const OPTIONS = {
  ...SETTINGS,

  help: { ...flag, short: '?' },
  version: { ...flag, short: 'V' },
  check: { ...flag, short: 'c' },
  verbose: { ...flag, short: 'v' },
  progress: { ...flag, short: 'P' },
  quiet: { ...flag, short: 'q' },
  debug: { ...flag, short: '!' },
  showAll: { ...flag, short: 'a' },
  force: { ...flag, short: 'f' },

  host: { type: value.text, short: 'h' },
  port: { type: value.port, short: 'p' },
  username: { type: value.text, short: 'U' },
  dbname: { type: value.text, short: 'd' },
  noPassword: { ...flag, short: 'w' },
  password: { ...flag, short: 'W' },

  json: { ...flag, ours: true },
  compress: { type: value.oneOf(['zstd', 'none']), ours: true },
  encrypt: { ...flag, ours: true },
  newPassphraseFile: { type: value.path, ours: true },
  recheck: { ...flag, ours: true },
  fromBackup: { type: value.text, ours: true },
  recoveryTarget: { type: value.oneOf(['immediate']), ours: true },
  recoveryTargetLsn: { type: value.text, ours: true },
  recoveryTargetName: { type: value.text, ours: true },
  tablespaceMapping: { type: tablespaceMapping, short: 'T', repeatable: true, ours: true },
  delta: { ...flag, ours: true },
  standby: { ...flag, ours: true },
  dryRun: { ...flag, short: 'n', ours: true },
  output: { type: value.text, short: 'o', ours: true },
  manifestChecksums: { type: value.oneOf(MANIFEST_CHECKSUMS), ours: true },
  noManifest: { ...flag, ours: true },
  noSync: { ...flag, short: 'N', ours: true },
  note: { type: note, ours: true },
  until: { type: value.text, ours: true },
  individual: { ...flag, short: 'i', ours: true },
  scratch: { type: value.path, ours: true },
  trustDestination: { ...flag, ours: true },
  expect: { type: value.text, ours: true },
  config: { type: value.text, ours: true },
  pgBin: { type: value.path, ours: true },
  checkSql: { type: texts, repeatable: true, ours: true },

  url: { type: value.text, ours: true },
  tokenFile: { type: value.text, ours: true },
  selector: { type: value.text, short: 'l', ours: true },
  all: { ...flag, ours: true },
  agent: { type: value.text, ours: true },
  confirm: { type: value.text, ours: true },
  start: { ...flag, ours: true },
  detach: { ...flag, ours: true },
  role: { type: value.oneOf(['viewer', 'operator', 'admin']), ours: true },
  prune: { ...flag, ours: true },
} as const satisfies Record<string, Option<unknown>>;

export type Options = ValuesOf<typeof OPTIONS>;
