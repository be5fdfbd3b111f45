import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists, makeDirectory, replaceFile, type Owner } from '#common/files';
import { ARCHIVE_STATUS } from '#postgres/archive-status';
import { quoteCommandWord } from '#postgres/conf-file';
import { historyFileName, segmentName, segmentNumberOf } from '#postgres/wal-name';

import type { Operation } from '../operation.js';
import { describeExpected } from '../wal/expected-segments.js';
import { quoteCommand, secretVariables, serverCommand } from '../wal/server-command.js';
import { isArchived, type WalSource } from '../wal/wal-source.js';
import type { FileAccess } from './file-access.js';
import type { WalKeeper } from './keep-wal.js';
import type { RestorePlan } from './plan.js';

/** Puts real files of the WAL that the recovery needs from the repository into the archive directory. */
export async function copyWalToArchive(
  op: Operation,
  { inventory, journey }: RestorePlan,
  owner: Owner | undefined,
): Promise<void> {
  const directory = op.arclogPath!;
  await makeDirectory(directory, 0o700, owner);

  const stored = [...inventory.historyFiles(), ...journey.segments].filter(
    (source) => source.origin === 'archived' && isArchived(source),
  );
  await op.pool.map(stored, op.signal, (source) =>
    op.pool.run('placeWalFile', { source, path: join(directory, source.name), mode: 0o600, owner }),
  );
}

/** How the recovery gets its archived WAL: by archive-get, by cp, or from copies in pg_wal. */
export type WalSupply =
  | { readonly by: 'archive-get'; readonly words: readonly string[] }
  | { readonly by: 'cp' | 'copies' };

export async function chooseWalSupply(
  op: Operation,
  plan: RestorePlan,
  owner: Owner | undefined,
): Promise<WalSupply> {
  if (plan.request.hardCopy) return { by: 'cp' };

  const { repository, arclogPath, passphraseFile } = op;
  const access = {
    location: repository.store.location,
    encrypted: repository.cipher !== undefined,
    passphraseFile,
  };
  const hasArchive = arclogPath !== undefined && (await ifExists(stat(arclogPath)));
  const words = [
    ...serverCommand('archive-get', access),
    ...(hasArchive ? [`--arclog-path=${arclogPath}`] : []),
  ];

  const [secret] = secretVariables(access);
  if (secret === undefined && (!owner || (await canFetch(words, owner)))) {
    return { by: 'archive-get', words };
  }

  const reason =
    secret === undefined
      ? "the server's user cannot run pgmuster or read the repository"
      : `the server may not have ${secret}`;
  op.log('notice', `${reason}, so the WAL is copied into pg_wal`);
  return { by: 'copies' };
}

/** Arranges for the recovery to find its WAL, and returns its restore_command. */
export async function supplyWal(
  op: Operation,
  plan: RestorePlan,
  supply: WalSupply,
  keeper: WalKeeper,
  access: FileAccess,
): Promise<string> {
  const sources = [...plan.inventory.historyFiles(), ...plan.journey.segments].map((source) =>
    keeper.locate(source),
  );

  const unarchived = sources.filter((source) => !isArchived(source));
  await placeInPgWal(op, plan, supply.by === 'copies' ? sources : unarchived, access);
  await placeForkStubs(op, plan, keeper, access);
  if (supply.by !== 'archive-get') {
    return supply.by === 'cp' ? `cp ${quoteCommandWord(op.arclogPath!)}/%f %p` : 'exit 1';
  }

  const relied = plan.journey.segments.filter(isArchived).map(({ name }) => name);
  const expected = describeExpected(relied, op.repository.cluster.walSegmentSize);
  const words = [...supply.words, ...(expected ? [`--expect=${expected}`] : [])];
  return `${quoteCommand(words)} %f %p`;
}

/**
 * A recovery reads the segment of a fork under the new timeline's name. But it looks for the
 * transactions that were prepared there under the old name, in pg_wal alone, and fails without it.
 */
async function placeForkStubs(
  op: Operation,
  { history, journey, chain, destination }: RestorePlan,
  keeper: WalKeeper,
  access: FileAccess,
): Promise<void> {
  const size = op.repository.cluster.walSegmentSize;
  const { start } = chain[0]!.wal;

  for (const { timeline, until } of history.ancestors) {
    const [number, cutAt] = [segmentNumberOf(until, size), Number(until % BigInt(size))];
    const source = journey.segments[number - segmentNumberOf(start, size)];
    if (!source || until <= start || cutAt === 0) continue;

    const name = segmentName({ timeline, number }, size);
    const path = join(destination.pgdata, 'pg_wal', name);
    await op.pool.run('placeWalFile', { source: keeper.locate(source), path, cutAt, ...access });
    await replaceFile(join(destination.pgdata, ARCHIVE_STATUS, `${name}.done`), '', access);
  }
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

export async function placeInPgWal(
  op: Operation,
  plan: RestorePlan,
  sources: readonly WalSource[],
  access: FileAccess,
): Promise<void> {
  const { pgdata } = plan.destination;
  await op.pool.map(sources, op.signal, async (source) => {
    const { name } = source;
    await op.pool.run('placeWalFile', { source, path: join(pgdata, 'pg_wal', name), ...access });

    // The restored server must not archive these a second time.
    if (isArchived(source) || name !== plan.journey.segments.at(-1)!.name) {
      await replaceFile(join(pgdata, ARCHIVE_STATUS, `${name}.done`), '', access);
    }
  });
}
