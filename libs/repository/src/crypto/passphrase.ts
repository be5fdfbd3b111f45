import { PgmusterError } from '#common/errors';
import { readSettingsText } from '#common/settings-text';

/** Where a passphrase comes from. The file goes before the variable. */
export interface PassphraseSource {
  readonly file: string | undefined;
  readonly option: string;
  readonly variable: string;
}

export function currentPassphrase(file: string | undefined): PassphraseSource {
  return { file, option: '--passphrase-file', variable: 'PGMUSTER_PASSPHRASE' };
}

export function nextPassphrase(file: string | undefined): PassphraseSource {
  return { file, option: '--new-passphrase-file', variable: 'PGMUSTER_NEW_PASSPHRASE' };
}

/** A file holds it as its one line. Space around it does not count, and no error quotes it. */
export async function readPassphrase({
  file,
  option,
  variable,
}: PassphraseSource): Promise<string> {
  const hint = `Name a file that holds it as its only line with ${option}, or set ${variable}.`;
  if (file === undefined) {
    const text = process.env[variable]?.trim();
    if (text) return text;
    throw new PgmusterError('PASSPHRASE_REQUIRED', 'an encrypted repository needs its passphrase', {
      hint,
    });
  }

  const lines = (await readSettingsText(file))
    ?.split('\n')
    .map((line) => line.trim())
    .filter((line) => line !== '');
  if (lines?.length === 1 && !lines[0]!.includes('\uFFFD')) return lines[0]!;

  const problem = !lines
    ? 'does not exist'
    : lines.length === 0
      ? 'is empty'
      : 'is not one line of UTF-8 text';
  throw new PgmusterError('PASSPHRASE_REQUIRED', `the passphrase file "${file}" ${problem}`, {
    facts: { path: file },
    hint,
  });
}

/** The passphrase of a repository that is about to be made, if it is to be encrypted. */
export async function passphraseForNew({
  encrypt,
  passphraseFile,
}: {
  encrypt?: boolean;
  passphraseFile?: string;
}): Promise<string | undefined> {
  if (encrypt) return readPassphrase(currentPassphrase(passphraseFile));
  if (passphraseFile === undefined) return undefined;

  throw new PgmusterError('INVALID_ARGUMENT', 'a passphrase file is given without --encrypt', {
    hint: 'Add --encrypt, or leave the file out.',
  });
}
