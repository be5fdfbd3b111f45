import { messageOf } from '#common/errors';
import { readSettingsText } from '#common/settings-text';

import { invalid } from './variables.js';

/** A password that is given in a variable, or in the file that the variable's `_FILE` form names. */
export type Secret =
  { readonly value: string } | { readonly file: string; readonly variable: string };

/** If both are set, the file is used. */
export function secretIn(env: NodeJS.ProcessEnv, variable: string): Secret | undefined {
  const file = env[`${variable}_FILE`];
  if (file) return { file, variable: `${variable}_FILE` };
  const value = env[variable];
  return value ? { value } : undefined;
}

/** A file is read at each use, so that a new password needs no restart. */
export async function readSecret(secret: Secret): Promise<string> {
  if ('value' in secret) return secret.value;

  const { file, variable } = secret;
  const hint = "Name a file that the server's user can read, with the secret as its one line.";
  const text = await readSettingsText(file).catch((error: unknown) => {
    throw invalid(variable, `names a file that cannot be read: ${messageOf(error)}`, hint);
  });
  if (text === undefined) throw invalid(variable, `names "${file}", which is not there`, hint);

  const line = text.replace(/^\n+|\n+$/g, '');
  if (line.trim() !== '' && !/[\n\uFFFD]/.test(line)) return line;
  throw invalid(variable, `names "${file}", which does not hold one line of text`, hint);
}
