import { stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';

import { seenNow } from '#catalog/health/evidence';
import { healthOf } from '#catalog/health/judge';
import { DEFAULT_MAX_AGE, ageLimit } from '#catalog/health/limits';
import { livingOnly } from '#catalog/windows';
import { PgmusterError } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import type { PatroniAccess } from '#patroni/client';
import { editConfig, isRunByPatroni } from '#patroni/layout';
import { markCommit, switchWal } from '#postgres/client/backup-protocol';
import type { Session } from '#postgres/client/session';
import { segmentName, segmentNumberOf } from '#postgres/wal/wal-name';
import { assertExclusiveCreate } from '#storage/exclusive-create';

import { awaitArchiver } from '../backup/archive-step.js';
import type { BackupSettings } from '../backup/backup-settings.js';
import { checkDirectories } from '../backup/preflight.js';
import { Servers, isStandby } from '../backup/servers.js';
import { leaderAddress, throughPrimary } from '../backup/upstream.js';
import type { Operation } from '../operation.js';
import {
  localEvidence,
  observeLocalRepository,
  observeLocalServer,
} from '../health/local-evidence.js';
import type { ServerObservation } from '../health/observe-server.js';
import { availableWal, lostHistoryError } from '../wal/wal-inventory.js';
import { readWalSource } from '../wal/wal-source.js';
import { findBucket } from './bucket.js';
import { attempt, outcomeOf, type Finding, type Outcome } from './finding.js';
import { besideOtherArchiver } from './other-archiver.js';
import { inPatroniTerms } from './patroni.js';
import { findRestoreRemains } from './restore-remains.js';
import { checkStream } from './stream.js';

/** Tries everything that backups rest on. A failure skips only the checks that need it. */
export async function checkSetUp(
  op: Operation,
  own: BackupSettings,
  access?: PatroniAccess,
  slot?: string,
  maxAge = DEFAULT_MAX_AGE,
): Promise<Finding[]> {
  let settings = own;
  const findings: Finding[] = [];
  const check = async (
    name: string,
    isPossible: boolean,
    work: () => Promise<Outcome>,
  ): Promise<boolean> => {
    findings.push(
      isPossible
        ? await attempt(op, name, work)
        : { name, status: 'skipped', message: 'it needs a check that failed' },
    );
    return ['ok', 'warning'].includes(findings.at(-1)!.status);
  };

  await using connections = new AsyncDisposableStack();
  let primary: Session | undefined;
  const isMember = access !== undefined || (await isRunByPatroni(own.pgdata));

  await check('repository', true, () => checkRepository(op));
  findings.push(...(await findBucket(op, op.repository)));
  const hasCluster = await check('data directory', true, async () => {
    await checkDirectories(op, settings);
    return `"${settings.pgdata}" is the repository's cluster`;
  });
  const isConnected = await check('server', hasCluster, async () => {
    if (own.standby?.port === undefined && (await isStandby(own.pgdata))) {
      settings = await throughPrimary(op, own, await leaderAddress(op, access));
    }
    ({ primary } = connections.use(await Servers.connect(op, settings)));
    return settings === own
      ? 'it runs on the data directory, with archive_mode on'
      : 'it is a standby on the data directory, and its primary has archive_mode on';
  });

  await check('settings', isConnected, () => checkSettings(primary!, isMember));
  const mayBackUp = await check('grants', isConnected, () => checkGrants(op, primary!));
  await check('free space', hasCluster, () => checkSpace(op, settings.pgdata));
  await check('archiving', mayBackUp, () =>
    besideOtherArchiver(op, primary!, slot, () => checkArchiving(op, settings, primary!)),
  );
  const stream = primary && (await checkStream(primary, slot, isMember));
  if (stream) await check('stream', true, () => Promise.resolve(stream));
  // The next check connects by itself, and a pooler may have only one server connection to lend.
  await connections.disposeAsync();
  const hasFailed = findings.some(({ status }) => status === 'failed');
  await check('backups', true, async () => {
    const server = hasFailed
      ? undefined
      : await observeLocalServer(op, settings.pgdata, settings.connection, slot);
    return checkHealth(op, server, maxAge);
  });
  findings.push(...(await findRestoreRemains(op, settings)));
  return isMember ? await inPatroniTerms(op, settings, access, findings, slot) : findings;
}

export async function checkRepository({ repository }: Operation): Promise<Outcome> {
  await assertExclusiveCreate(repository.store);
  return `"${repository.address}" can be written and read${repository.cipher ? ', and is encrypted' : ''}`;
}

async function checkSettings(session: Session, isMember: boolean): Promise<Outcome> {
  const found = await session.one<{ fsync: string; checksums: string; timeout: string }>(
    `SELECT current_setting('fsync') AS fsync, current_setting('data_checksums') AS checksums,
            current_setting('archive_timeout') AS timeout`,
  );
  const how = (parameters: Record<string, string>): string =>
    isMember ? `: ${editConfig(parameters)}` : '.';
  const concerns = [
    found.fsync === 'off' && [
      'fsync is off',
      `Turn fsync on, or a crash can corrupt the cluster${how({ fsync: 'on' })}`,
    ],
    found.checksums === 'off' && [
      'data checksums are off',
      'Run pg_checksums --enable, so that backups notice damaged pages.',
    ],
    found.timeout === '0' && [
      'archive_timeout is 0',
      `Set archive_timeout to the seconds of commits that you can afford to lose with the host${how({ archive_timeout: '60' })}`,
    ],
  ];
  return outcomeOf(concerns, 'fsync, data checksums and archive_timeout are on');
}

async function checkGrants({ repository }: Operation, session: Session): Promise<Outcome> {
  const functions =
    repository.cluster.majorVersion >= 15
      ? ['pg_backup_start(text, boolean)', 'pg_backup_stop(boolean)', 'pg_switch_wal()']
      : [
          'pg_start_backup(text, boolean, boolean)',
          'pg_stop_backup(boolean, boolean)',
          'pg_switch_wal()',
        ];
  const { role, missing } = await session.one<{ role: string; missing: string[] }>(
    `SELECT quote_ident(current_user) AS role,
            ARRAY(SELECT f FROM unnest($1::text[]) AS f WHERE NOT has_function_privilege(f, 'EXECUTE')) AS missing`,
    [functions],
  );

  if (missing.length === 0) return `the role ${role} may take backups`;
  throw new PgmusterError('QUERY_FAILED', `the role ${role} may not take backups`, {
    hint: `GRANT EXECUTE ON FUNCTION ${missing.join(', ')} TO ${role};`,
  });
}

async function checkSpace(op: Operation, pgdata: string): Promise<Outcome> {
  const { directory, records, cluster } = op.repository;
  const freeAt = async (path: string): Promise<number> =>
    statfs(path).then(({ bavail, bsize }) => bavail * bsize);
  const freeForWal = await freeAt(join(pgdata, 'pg_wal'));
  const judgeWal = (message: string): Outcome =>
    freeForWal < 16 * cluster.walSegmentSize
      ? { message, fix: 'Make room for pg_wal: the server stops when that is full.' }
      : message;
  if (directory === undefined) return judgeWal(`${formatSize(freeForWal)} in pg_wal`);
  const free = await freeAt(directory);

  // Before the first backup, a third of the cluster's size is a fair guess at what zstd leaves.
  const lastFull = (await records.load()).backups.find(
    ({ mode, content }) => mode === 'full' && content,
  );
  const measure = {
    directories: [pgdata],
    preserved: [join(pgdata, 'pg_wal'), directory],
    device: (await stat(pgdata)).dev,
  };
  const needed =
    lastFull?.sizes.stored ?? Math.round((await op.pool.run('measureDirectories', measure)) / 3);

  const summary = `${formatSize(free)} in the repository, where a full backup needs about ${formatSize(needed)}; ${formatSize(freeForWal)} in pg_wal`;
  if (free < needed) {
    throw new PgmusterError('DISK_FULL', summary, {
      hint: 'Make room, or delete old backups with "pgmuster delete DATE".',
    });
  }
  if (free < 2 * needed) {
    return { message: summary, fix: 'Make room in the repository, or keep fewer backups.' };
  }
  return judgeWal(summary);
}

async function checkArchiving(
  op: Operation,
  settings: BackupSettings,
  primary: Session,
): Promise<string> {
  const { walSegmentSize } = op.repository.cluster;
  await markCommit(primary);
  const { lsn, timeline } = await switchWal(primary);
  const name = segmentName(
    { timeline, number: segmentNumberOf(lsn - 1n, walSegmentSize) },
    walSegmentSize,
  );

  const startedAt = Date.now();
  await awaitArchiver(op, settings, name);
  const source = (await availableWal(op)).files.get(name)!;
  await readWalSource(op.repository, source);
  return `${name} reached ${source.origin === 'arclog' ? `"${op.arclogPath}"` : 'the repository'} in ${Date.now() - startedAt} ms`;
}

/** What "status" would say, but for what the other checks have said. */
export async function checkHealth(
  op: Operation,
  server: ServerObservation | undefined,
  maxAge: string,
): Promise<Outcome> {
  const stored = await observeLocalRepository(op, server);
  const [lost] = stored.coverage.inventory.lostHistories(stored.coverage.catalog);
  if (lost) throw lostHistoryError(lost);

  const evidence = localEvidence(seenNow(stored), server, { maxAge: ageLimit(maxAge) });
  const { reasons } = healthOf(evidence, Date.now());
  const span = livingOnly(stored.timelines)
    .flatMap(({ windows }) => windows.slice(-1))
    .flatMap(({ from, to }) => [from, to])
    .map(({ time }) => formatLocalTime(Date.parse(time)))
    .join(' to ');
  const isAtRisk = reasons.some(
    ({ code, severity }) =>
      severity === 'critical' && code !== 'NO_BACKUP' && code !== 'STREAM_BEHIND',
  );
  return outcomeOf(
    [
      ...reasons.map(({ code, message, hint }) => code !== 'STREAM_BEHIND' && [message, hint]),
      isAtRisk && [
        '"pgmuster status" is CRITICAL',
        'This does not stop a backup, so it only warns.',
      ],
    ],
    `every moment from ${span} can be restored`,
  );
}
