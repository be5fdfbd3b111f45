/** A value for postgresql.conf that stays one string, whatever it holds. */
export function quoteConfValue(value: string): string {
  const escaped = value
    .replaceAll('\\', '\\\\')
    .replaceAll("'", "''")
    .replaceAll('\n', '\\n')
    .replaceAll('\r', '\\r');
  return `'${escaped}'`;
}

export function confLine(name: string, value: string): string {
  return `${name} = ${quoteConfValue(value)}`;
}

/** One word of `archive_command` or `restore_command`, safe from the shell and from %f and %p. */
export function quoteCommandWord(word: string): string {
  return quoteShellWord(word).replaceAll('%', '%%');
}

export function quoteShellWord(word: string): string {
  return /^[\w@+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

const ESCAPES: Readonly<Record<string, string>> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' };

/** Reads what stands between single quotes, by PostgreSQL's rules. Octal escapes are bytes. */
export function unquoteConfValue(quoted: string): string {
  return quoted.replace(/''|(?:\\[0-7]{1,3})+|\\./gs, (match) => {
    if (match === "''") return "'";
    if (!/[0-7]/.test(match[1]!)) return ESCAPES[match[1]!] ?? match[1]!;

    const bytes = match.split('\\').slice(1);
    return Buffer.from(bytes.map((digits) => parseInt(digits, 8))).toString();
  });
}

export interface ConfSetting {
  /** In lower case. */
  readonly name: string;
  readonly value: string;
}

const SETTING =
  /^\s*([\w.$]+)(?:\s*=\s*|\s+|(?='))(?:'((?:[^'\\]|''|\\.)*)'|([^\s#'=]+))\s*(?:#.*)?$/s;

/** The setting on a line of postgresql.conf; undefined for comments, blanks and syntax errors. */
export function parseConfLine(line: string): ConfSetting | undefined {
  const [, name, quoted, bare] = SETTING.exec(line) ?? [];
  if (name === undefined) return undefined;
  return { name: name.toLowerCase(), value: bare ?? unquoteConfValue(quoted!) };
}

/** PostgreSQL takes any unique prefix of off, false or no, and 0. */
export function isOff(value: string): boolean {
  return /^(of|[fn0])/i.test(value);
}
