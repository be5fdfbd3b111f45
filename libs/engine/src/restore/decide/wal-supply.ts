import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';

import { ifExists, type Owner } from '#common/files';
import { historyFileName } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { archiveDirectoryOf } from '../../wal/archive-directory.js';
import { accessOf, secretVariables, serverCommand } from '../../wal/server-command.js';
import type { RestorePlan } from './plan.js';

/** How the recovery gets its archived WAL: by archive-get, by cp, or from copies in pg_wal. */
export type WalSupply =
  | { readonly by: 'archive-get'; readonly words: readonly string[] }
  | { readonly by: 'cp' }
  | { readonly by: 'copies'; readonly reason?: string };

export async function chooseWalSupply(
  op: Operation,
  plan: RestorePlan,
  owner: Owner | undefined,
  /** A command that is known to work for that owner. */
  tried?: readonly string[] | null,
): Promise<WalSupply> {
  // Any restore_command would hand the server the archive's side.
  if (plan.divergence?.isFollowed) return { by: 'copies' };
  if (plan.request.hardCopy) {
    // Another cluster's files have the same names: we would overwrite them, and cp would fetch them.
    const isShared = await archiveDirectoryOf(op)?.hasAnyForeign();
    return { by: op.arclogPath === undefined || isShared ? 'copies' : 'cp' };
  }

  if (op.fallbacks?.hasTakenWal) {
    return { by: 'copies', reason: 'some WAL comes from a mirror' };
  }

  const { arclogPath } = op;
  const access = accessOf(op);
  const hasArchive = arclogPath !== undefined && (await ifExists(stat(arclogPath)));
  const words = [
    ...serverCommand('archive-get', access),
    ...(hasArchive ? [`--arclog-path=${arclogPath}`] : []),
  ];

  const [secret] = secretVariables(access);
  const isKnown = !owner || isDeepStrictEqual(words, tried);
  if (secret === undefined && (isKnown || (await canFetch(words, owner)))) {
    return { by: 'archive-get', words };
  }

  const reason =
    secret === undefined
      ? "the server's user cannot run pgmuster or read the repository"
      : `the server may not have ${secret}`;
  return { by: 'copies', reason };
}

/** Timeline 1 has no history file, so a working archive-get answers "certainly absent". */
async function canFetch([program, ...words]: readonly string[], owner: Owner): Promise<boolean> {
  try {
    const child = spawn(program!, [...words, historyFileName(1), '/dev/null'], {
      ...owner,
      // The server has its own home, and so not the credentials in this user's.
      env: { ...process.env, HOME: undefined },
      cwd: '/',
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    let complaints = '';
    child.stderr.on('data', (text: Buffer) => (complaints += text.toString()));

    const [exitCode] = (await once(child, 'close')) as [number | null];
    return exitCode === 1 && complaints === '';
  } catch {
    return false;
  }
}
