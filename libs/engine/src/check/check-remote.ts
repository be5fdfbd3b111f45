import { randomBytes } from 'node:crypto';
import { statfs } from 'node:fs/promises';

import { DEFAULT_MAX_AGE } from '#catalog/health/limits';
import { PgmusterError } from '#common/errors';
import { formatSize } from '#common/units';
import { overRemote, type RemoteServer } from '#postgres/client/remote-server';
import type { Replication } from '#postgres/client/replication';

import type { RemoteBackupSettings } from '../backup/backup-settings.js';
import { checkRemote } from '../backup/remote/remote-preflight.js';
import { observeOwnRemoteServer } from '../health/local-evidence.js';
import type { ServerObservation } from '../health/observe-server.js';
import type { Operation } from '../operation.js';
import { findBucket } from './bucket.js';
import { checkHealth, checkRepository } from './check.js';
import { attempt, outcomeOf, type Finding, type Outcome } from './finding.js';

/** Tries everything that backups over a replication connection rest on. It writes nothing on the server. */
export async function checkRemoteSetUp(
  op: Operation,
  { connection }: RemoteBackupSettings,
  slot?: string,
  maxAge = DEFAULT_MAX_AGE,
): Promise<Finding[]> {
  const findings = [
    await attempt(op, 'repository', () => checkRepository(op)),
    ...(await findBucket(op, op.repository)),
  ];
  const connected = <T>(work: (link: Replication) => Promise<T>): Promise<T> =>
    overRemote(op, connection, work);
  let server: RemoteServer | undefined;
  let seen: ServerObservation | undefined;
  const checkWithServer = async (name: string, work: () => Promise<Outcome>): Promise<number> =>
    findings.push(
      server
        ? await attempt(op, name, work)
        : { name, status: 'skipped', message: 'it needs a check that failed' },
    );

  findings.push(
    await attempt(op, 'server', async () => {
      server = await connected((link) => checkRemote(op, link));
      return `it is a ${server.isStandby ? 'standby' : 'primary'} of the repository's cluster, and the role may replicate`;
    }),
  );
  await checkWithServer('settings', () => connected((link) => checkSettings(link, server!)));
  await checkWithServer('slots', () =>
    connected(async (link) => {
      await link.reserveSlot(`pgmuster_check_${randomBytes(8).toString('hex')}`, 'temporary');
      await connected(() => connected(() => Promise.resolve()));
      return 'the server has a slot and three connections free for a backup';
    }),
  );
  const { directory } = op.repository;
  if (directory !== undefined) {
    findings.push(await attempt(op, 'free space', () => checkSpace(op, directory)));
  }
  await checkWithServer('stream', async () => {
    seen = await observeOwnRemoteServer(op, connection, slot);
    return judgeStream(seen);
  });
  const hasFailed = findings.some(({ status }) => status === 'failed');
  findings.push(
    await attempt(op, 'backups', () => checkHealth(op, hasFailed ? undefined : seen, maxAge)),
  );
  return findings;
}

async function checkSettings(link: Replication, server: RemoteServer): Promise<Outcome> {
  const { majorVersion, dataChecksums } = server;
  const isOff = async (name: string): Promise<boolean> => (await link.show(name)) === 'off';
  if (server.isStandby && (await isOff('full_page_writes'))) {
    throw new PgmusterError('CLUSTER_NOT_READY', 'full_page_writes is off', {
      hint: 'A standby can be backed up only while its primary has it on. Turn it on, on both.',
    });
  }
  return outcomeOf(
    [
      (await isOff('fsync')) && [
        'fsync is off',
        'Turn fsync on, or a crash can corrupt the cluster.',
      ],
      !dataChecksums && [
        'data checksums are off',
        'Run pg_checksums --enable, so that backups notice damaged pages.',
      ],
      majorVersion >= 17 &&
        (await isOff('summarize_wal')) && [
          'summarize_wal is off, so an incremental backup fetches every page',
          'Set summarize_wal = on, which needs only a reload.',
        ],
      majorVersion >= 13 &&
        (await link.show('max_slot_wal_keep_size')) === '-1' && [
          'max_slot_wal_keep_size is unlimited, so a stream that is away can fill the disk',
          'Set it to what pg_wal can spare. It holds for every slot, and one that falls further behind is lost.',
        ],
      majorVersion < 13 && [
        'PostgreSQL 12 cannot limit what a slot keeps',
        'Watch "pgmuster status" for a stream that is away.',
      ],
    ],
    'fsync and data checksums are on, and slots have a limit',
  );
}

/** The cluster's size cannot be asked for, so the last full backup is the measure. */
async function checkSpace({ repository }: Operation, directory: string): Promise<Outcome> {
  const { bavail, bsize } = await statfs(directory);
  const free = bavail * bsize;
  const { backups } = await repository.records.load();
  const needed = backups.find(({ mode, content }) => mode === 'full' && content)?.sizes.stored;
  if (needed === undefined) return `${formatSize(free)} in the repository`;

  const message = `${formatSize(free)} in the repository, where a full backup needs about ${formatSize(needed)}`;
  const fix = 'Make room, or delete old backups with "pgmuster delete DATE".';
  if (free < needed) throw new PgmusterError('DISK_FULL', message, { hint: fix });
  return free < 2 * needed ? { message, fix } : message;
}

/** A backup fetches its own WAL, so a stream that is away stops none, and is only a warning. */
function judgeStream({ archiver: { stream }, facts }: ServerObservation): Outcome {
  if (facts.doubt) return { message: facts.doubt.message, fix: facts.doubt.hint };
  if (!stream) return 'there is none, and archive_command calls archive-push';
  const { slot, state, synchronous } = stream;
  if (state === 'streaming') {
    return `the slot "${slot}" is streamed, and the repository has the server's WAL${synchronous ? '; commits wait for it' : ''}`;
  }
  const what = { behind: 'is behind', stopped: 'is not running', lost: 'has lost its slot' }[state];
  return {
    message: `the stream ${what}${synchronous ? ', and commits wait for it' : ''}`,
    fix: 'Start "pgmuster stream", or see its log. Without it or an archiver, only the end of each backup can be restored.',
  };
}
