import { PgmusterError, hasCode } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { sum } from '#common/units';
import { BaseBackup, type WalPoint } from '#postgres/client/base-backup';
import { overRemote } from '#postgres/client/remote-server';
import { tablespaceFolder } from '#postgres/cluster/control-file';
import { isEssential, type Tablespace } from '#postgres/cluster/data-directory';

import type { FileCopy } from '../../copy/file-copy.js';
import { trackProgress, type Operation } from '../../operation.js';
import type { RemoteBackupSettings } from '../backup-settings.js';
import type { Offer } from './offer.js';
import { receiveCluster, type ReceivedCluster } from './receive-cluster.js';

/** A server that warns without end must not fill the log. */
const MAX_WARNINGS = 100;

/** How often a backup begins anew because VACUUM has cut a table short just before its start. */
const MAX_OFFERS = 3;

/** The server fails on a link to a longer path, for which tar has no room. */
const MAX_LINK_BYTES = 99;

/** Before this major, an in-place tablespace has no archive of its own, and comes only with the links. */
const LISTS_ALL_TABLESPACES = 16;

export interface BaseCopy extends ReceivedCluster {
  readonly start: WalPoint;
  readonly stop: WalPoint;
  /** When the server had sent the last file, by this host's clock. */
  readonly stoppedAt: number;
  readonly tablespaces: readonly Tablespace[];
}

interface BaseCopyRequest {
  readonly copy: FileCopy;
  readonly startedAt: number;
  /** Set if the server may be able to send only what has changed. */
  readonly offer: Offer | undefined;
  /** Called once, before the first file. */
  readonly onStart: (start: WalPoint) => Promise<void>;
}

/** Has the server send the cluster, and stores it. If it cannot send only the changes, it sends all. */
export async function copyBase(
  op: Operation,
  settings: RemoteBackupSettings,
  request: BaseCopyRequest,
): Promise<BaseCopy> {
  let { offer } = request;
  let withoutLinks = op.repository.cluster.majorVersion >= LISTS_ALL_TABLESPACES;
  let hasStarted = false;
  const onStart = (start: WalPoint): Promise<void> => {
    hasStarted = true;
    return request.onStart(start);
  };

  for (let attempt = 1; ; attempt++) {
    let obstacle: string | undefined;
    try {
      const copied = await attemptCopy(op, settings, { ...request, offer, onStart }, withoutLinks);
      if (typeof copied === 'object') return copied;
      if (copied === 'long link') {
        op.log(
          'notice',
          `a tablespace's path has over ${MAX_LINK_BYTES} bytes, so the server leaves out any in-place tablespace`,
        );
        withoutLinks = true;
        continue;
      }
      if (attempt === MAX_OFFERS) obstacle = 'tables are being cut short all the time';
    } catch (error) {
      const isOfChanges = hasCode(
        error,
        'QUERY_FAILED',
        'WAL_NOT_ARCHIVED',
        'WAL_GAP',
        'CORRUPT_DATA',
      );
      if (!offer || hasStarted || !isOfChanges) throw error;
      obstacle = String(error.facts.reason ?? error.message);
    }
    if (obstacle === undefined) continue;
    op.log('notice', `fetching all pages, and storing the changed ones, because ${obstacle}`);
    offer = undefined;
  }
}

/** Gives up before the first file if the offer is out of date, or a link could not be sent. */
async function attemptCopy(
  op: Operation,
  { connection, smoothCheckpoint, excluded = [] }: RemoteBackupSettings,
  { copy, startedAt, offer, onStart }: BaseCopyRequest,
  withoutLinks: boolean,
): Promise<BaseCopy | 'old offer' | 'long link'> {
  const { cluster } = op.repository;
  const manifest = await offer?.prepare();
  let isSending = false;
  let warnings = 0;
  const warn = (message: string): void => {
    if (++warnings <= MAX_WARNINGS) op.log('warning', message);
  };

  return overRemote(op, connection, async (link) => {
    const base = await BaseBackup.begin(link.takeOver(), {
      majorVersion: cluster.majorVersion,
      label: `${formatLocalTime(startedAt)} with pgmuster`,
      fast: !smoothCheckpoint,
      estimate: op.progress !== undefined,
      withoutLinks,
      manifest,
      // Before the start, a warning only goes with a refusal, which says more.
      onWarning(message) {
        if (isSending) warn(judgeWarning(message));
      },
    });
    isSending = true;
    if (offer && !(await offer.holdsUntil(base.start.lsn))) return 'old offer';
    const isLong = ({ location }: Tablespace): boolean =>
      Buffer.byteLength(location) > MAX_LINK_BYTES;
    if (!withoutLinks && base.tablespaces.some(isLong)) return 'long link';
    await onStart(base.start);

    const total = sum(base.archives, ({ size }) => size);
    const advance = trackProgress(op, 'copy', total);
    let done = 0;
    let stoppedAt = 0;
    const received = await receiveCluster(base, copy, {
      tablespaceFolder: tablespaceFolder(cluster),
      excluded,
      offered: offer?.files ?? new Map(),
      // With more than two threads, a spare batch would cost memory and gain no speed.
      lanes: op.pool.size > 2 ? op.pool.size - 1 : op.pool.size,
      onWarning: warn,
      onBytes(bytes) {
        stoppedAt = Date.now();
        advance(Math.max(0, Math.min(bytes, total - done)));
        done += bytes;
      },
    });
    advance(Math.max(0, total - done));
    const { start, tablespaces } = base;
    return { ...received, start, stop: await base.finish(), stoppedAt, tablespaces };
  });
}

/**
 * The server passes over links with a warning, which in every language has the path with "./" before
 * it. If that is part of the database, the backup could not be restored.
 */
export function judgeWarning(message: string): string {
  const path = /(?<![\w.])\.\/([\w./]+)/.exec(message)?.[1];
  // In a tablespace, the path begins with the folder of this version.
  if (path === undefined || !(isEssential(path) || /^PG_\d+_\d+/.test(path))) {
    return `the server says: ${message}`;
  }
  throw new PgmusterError('UNSUPPORTED_CLUSTER', `the server does not send "${path}": ${message}`, {
    facts: { path },
    hint: 'A backup without it could not be restored. If it is a symbolic link, move the data back, or use a tablespace.',
  });
}
