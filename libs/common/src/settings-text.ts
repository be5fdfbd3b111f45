import { open } from 'node:fs/promises';

import { PgmusterError } from './errors.js';
import { ifExists } from './files.js';

export const MAX_SETTINGS_BYTES = 1_000_000;

/**
 * Reads a file that people edit, as UTF-8 or UTF-16 with any line endings, into text whose lines
 * end in LF. Returns undefined when there is no such file.
 */
export async function readSettingsText(path: string): Promise<string | undefined> {
  const bytes = await readSettingsBytes(path);
  return bytes && decodeSettings(bytes, path);
}

export async function readSettingsBytes(path: string): Promise<Buffer | undefined> {
  await using handle = await ifExists(open(path, 'r'));
  if (!handle) return undefined;

  const parts: Buffer[] = [];
  for await (const part of handle.createReadStream({ end: MAX_SETTINGS_BYTES, autoClose: false })) {
    parts.push(part as Buffer);
  }

  const bytes = Buffer.concat(parts);
  assertSettingsSize(bytes, path);
  return bytes;
}

export function assertSettingsSize(bytes: Buffer, path: string): void {
  if (bytes.length <= MAX_SETTINGS_BYTES) return;

  throw new PgmusterError('INVALID_SETTINGS', `"${path}" is too large for a settings file`, {
    facts: { path, limitBytes: MAX_SETTINGS_BYTES },
    hint: 'Check that this is the file you meant. A settings file holds at most 1 MB.',
  });
}

/** Bytes that the encoding does not allow become U+FFFD, for the parser to refuse by line. */
export function decodeSettings(bytes: Buffer, path: string): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
  if (text.includes('\0')) {
    const line = text.slice(0, text.indexOf('\0')).split('\n').length;
    throw invalidSetting(path, line, 'this is not text', 'Save the file as UTF-8.');
  }
  return text;
}

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return 'utf-8';
}

export function invalidSetting(
  path: string,
  line: number,
  problem: string,
  hint: string,
): PgmusterError {
  return new PgmusterError('INVALID_SETTINGS', `${path}, line ${line}: ${problem}`, {
    facts: { path, line },
    hint,
  });
}

/** Refuses a value in which `decodeSettings` met bytes of another encoding. */
export function assertDecoded(value: string, path: string, line: number): void {
  if (value.includes('\uFFFD')) {
    throw invalidSetting(path, line, 'the value is not UTF-8 or UTF-16', 'Save the file as UTF-8.');
  }
}
