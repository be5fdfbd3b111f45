import { isAscii, isUtf8 } from 'node:buffer';

/** PostgreSQL's server encodings, by the labels of the decoders that Node has for them. */
const LABELS = [
  ...[2, 3, 4, 5, 6, 7, 8, 10, 13, 14, 15].map((part) => `iso-8859-${part}`),
  ...[874, 1250, 1251, 1252, 1253, 1254, 1255, 1256, 1257, 1258].map((page) => `windows-${page}`),
  'ibm866',
  'koi8-r',
  'koi8-u',
  'euc-jp',
  'euc-kr',
  'gbk',
];

/** By pg_database.encoding. Node has no decoder for the others. */
const LABEL_OF: Readonly<Record<number, string>> = {
  1: 'euc-jp',
  2: 'gbk',
  3: 'euc-kr',
  5: 'euc-jp',
  9: 'iso-8859-2',
  10: 'iso-8859-3',
  11: 'iso-8859-4',
  12: 'windows-1254',
  13: 'iso-8859-10',
  14: 'iso-8859-13',
  15: 'iso-8859-14',
  16: 'iso-8859-15',
  18: 'windows-1256',
  19: 'windows-1258',
  20: 'ibm866',
  21: 'windows-874',
  22: 'koi8-r',
  23: 'windows-1251',
  24: 'windows-1252',
  25: 'iso-8859-5',
  26: 'iso-8859-6',
  27: 'iso-8859-7',
  28: 'iso-8859-8',
  29: 'windows-1250',
  30: 'windows-1253',
  31: 'windows-1254',
  32: 'windows-1255',
  33: 'windows-1257',
  34: 'koi8-u',
};
const SQL_ASCII = 0;
const UTF8 = 6;
const LATIN1 = 8;

/** Text from a database of that encoding. Undefined when it could only be guessed. */
export function decodeText(bytes: Buffer, encoding = UTF8): string | undefined {
  if (isAscii(bytes) || encoding === LATIN1) return bytes.toString('latin1');
  if (encoding === UTF8 || encoding === SQL_ASCII) {
    return isUtf8(bytes) ? bytes.toString() : undefined;
  }
  const label = LABEL_OF[encoding];
  return label && new TextDecoder(label).decode(bytes);
}

/** Whether some database would store `text` as these bytes. WAL does not say which one wrote them. */
export function spells(bytes: Buffer, text: string): boolean {
  if (bytes.toString() === text) return true;
  if (!/\P{ASCII}/u.test(text) || isUtf8(bytes)) return false;
  return LABELS.some((label) => new TextDecoder(label).decode(bytes) === text);
}
