/** The parts of the audit log's sentences. A refused body may hold anything, so none trusts a type. */

export type Body = Readonly<Record<string, unknown>>;

const MAX_LENGTH = 120;

/** A value as one short line. */
export function text(value: unknown): string {
  const whole = Array.isArray(value)
    ? value.map(text).join(', ')
    : typeof value === 'string'
      ? value
      : (JSON.stringify(value) ?? '(none)');
  const line = whole.replace(/[\p{Cc}\p{Cf}]/gu, ' ');
  return line.length > MAX_LENGTH ? `${line.slice(0, MAX_LENGTH)}…` : line;
}

/** " WORDS VALUE" if the value was given, and else nothing. */
export function given(words: string, value: unknown): string {
  return value === undefined || value === '' ? '' : ` ${words} ${text(value)}`;
}

/** The words if the flag is set. In a query it is a text. */
export function when(flag: unknown, words: string): string {
  return flag === true || flag === 'true' ? words : '';
}

export function fieldsOf(value: unknown): Body {
  return typeof value === 'object' && value !== null ? (value as Body) : {};
}

/** Undefined for none. */
export function labels(value: unknown): string | undefined {
  const pairs = Object.entries(fieldsOf(value)).map(([name, one]) => `${name}=${text(one)}`);
  return pairs.length === 0 ? undefined : pairs.join(', ');
}

export function target(body: Body): string {
  const { time, xid, before, lsn, name, immediate, timeline } = fieldsOf(body['target']);
  const point =
    given('to', time) +
    given('to the transaction', xid) +
    given('to just before the transaction', before) +
    given('to the LSN', lsn) +
    given('to the restore point', name) +
    when(immediate, ' to the end of a backup');
  return (
    (point || ' to the latest moment') +
    given('on timeline', timeline) +
    given('from the backup', body['backupId']) +
    given('from the mirror', body['mirror'])
  );
}

export function backup({ mode }: Body): string {
  const article = mode === 'incremental' || mode === 'archive' ? 'an' : 'a';
  return typeof mode === 'string' ? `${article} ${text(mode)} backup` : 'a backup';
}
