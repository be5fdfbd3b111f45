import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

import { PgmusterError, hasErrno, messageOf } from '#common/errors';

/** The programs that make packages, and the Debian package of each. */
const TOOLS = { 'dpkg-deb': 'dpkg', rpmbuild: 'rpm', tar: 'tar' } as const;

export type Tool = keyof typeof TOOLS;

export async function runTool(
  tool: Tool,
  args: readonly string[],
  env: NodeJS.ProcessEnv = {},
): Promise<void> {
  try {
    await promisify(execFile)(tool, args, { env: { ...process.env, ...env }, maxBuffer: 1 << 26 });
  } catch (cause) {
    if (!hasErrno(cause, 'ENOENT')) throw new Error(messageOf(cause).trim(), { cause });
    throw new PgmusterError('INVALID_SETTINGS', `${tool} is not installed`, {
      facts: { tool },
      hint: `Install it (on Debian: apt install ${TOOLS[tool]}), or choose other formats with --format.`,
    });
  }
}
