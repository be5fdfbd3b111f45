import { PgmusterError } from '#common/errors';

/** A byte position in the write-ahead log. */
export type Lsn = bigint;

export const LSN_PATTERN = /^[0-9a-f]{1,8}\/[0-9a-f]{1,8}$/i;

export function parseLsn(text: string): Lsn {
  if (!LSN_PATTERN.test(text)) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${text}" is not an LSN`, {
      facts: { value: text },
      hint: 'An LSN is two hexadecimal numbers with a slash between them, such as 0/3000148.',
    });
  }
  const [high, low] = text.split('/');
  return (BigInt(`0x${high}`) << 32n) | BigInt(`0x${low}`);
}

export function formatLsn(lsn: Lsn): string {
  return `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}
