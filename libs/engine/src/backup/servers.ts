import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';
import {
  latestCheckpoint,
  markCommit,
  readServerFacts,
  startBackup,
  stopBackup,
  type BackupStart,
  type BackupStop,
  type CommitMark,
} from '#postgres/client/backup-protocol';
import { expandSettings } from '#postgres/client/conninfo';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { formatLsn } from '#postgres/wal/lsn';
import { Session } from '#postgres/client/session';

import type { Operation } from '../operation.js';
import type { BackupSettings } from './backup-settings.js';
import { assertStillStandby, awaitRestartPoint, standbyNotReady } from './standby.js';

export async function isStandby(pgdata: string): Promise<boolean> {
  return (await ifExists(stat(join(pgdata, 'standby.signal')))) !== undefined;
}

/** The primary, on which a backup starts and stops, and the standby if the files are read there. */
export class Servers implements AsyncDisposable {
  /** Aborts when a connection breaks before the backup has stopped. */
  readonly lost: AbortSignal;

  private stopped = false;

  private constructor(
    private readonly op: Operation,
    private readonly settings: BackupSettings,
    readonly primary: Session,
    private readonly standby: Session | undefined,
    private readonly sessions: AsyncDisposable,
  ) {
    const loss = new AbortController();
    for (const session of standby ? [primary, standby] : [primary]) {
      session.lost.addEventListener('abort', () => this.stopped || loss.abort(session.lost.reason));
    }
    this.lost = loss.signal;
  }

  /** Also checks that they are the repository's cluster, and that one of them runs on `pgdata`. */
  static async connect(op: Operation, settings: BackupSettings): Promise<Servers> {
    const onStandby = await isStandby(settings.pgdata);
    if (onStandby) assertStandbySettings(settings);

    await using sessions = new AsyncDisposableStack();
    const primary = sessions.use(await Session.open(settings.connection, op));
    await checkPrimary(op, primary);

    const standby = onStandby
      ? sessions.use(
          await Session.open(
            { ...(await expandSettings(settings.connection)), ...settings.standby },
            op,
          ),
        )
      : undefined;
    if (standby) await assertStillStandby(standby);
    await readMatchingControl(standby ?? primary, settings.pgdata);
    return new Servers(op, settings, primary, standby, sessions.move());
  }

  /** Once this returns, the files in `pgdata` hold every change from before the backup's WAL. */
  async startBackup(
    label: string,
  ): Promise<BackupStart & { timeline: number; control: ControlFile }> {
    const { op, settings, primary, standby } = this;
    const start = await startBackup(primary, op.repository.cluster.majorVersion, {
      label,
      fast: !settings.smoothCheckpoint,
    });

    const checkpoint = await latestCheckpoint(primary);
    if (standby) await awaitRestartPoint(op, standby, checkpoint, settings.standbyTimeout);
    return {
      ...start,
      timeline: checkpoint.timeline,
      control: await readMatchingControl(standby ?? primary, settings.pgdata),
    };
  }

  /** Whether the server whose files are read writes WAL summaries. */
  async summarizesWal(): Promise<boolean> {
    const { setting } = await (this.standby ?? this.primary).one<{ setting: string | null }>(
      `SELECT current_setting('summarize_wal', true) AS setting`,
    );
    return setting === 'on';
  }

  async stopBackup(): Promise<BackupStop & CommitMark> {
    if (this.standby) await assertStillStandby(this.standby);
    const stop = await stopBackup(this.primary, this.op.repository.cluster.majorVersion);
    const mark = await markCommit(this.primary);
    this.stopped = true;
    return { ...stop, ...mark };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.sessions[Symbol.asyncDispose]();
  }
}

function assertStandbySettings({ pgdata, standby, snapshotScript }: BackupSettings): void {
  if (standby?.host === undefined || standby.port === undefined) {
    throw standbyNotReady(
      `"${pgdata}" is a standby, and its host or port is not given`,
      'Give --standby-host and --standby-port, and point -h and -p at the primary.',
    );
  }
  if (snapshotScript !== undefined) {
    throw standbyNotReady(
      'a standby cannot be backed up with a snapshot script',
      `Back up the primary, or remove "${snapshotScript}".`,
    );
  }
}

async function checkPrimary(op: Operation, session: Session): Promise<void> {
  const server = await readServerFacts(session);
  op.repository.assertCluster(server.systemIdentifier, 'the server');

  if (server.inRecovery) {
    throw new PgmusterError('CLUSTER_NOT_READY', 'the server is in recovery', {
      hint: 'Point -h and -p at the primary, or finish the recovery with "SELECT pg_wal_replay_resume()".',
    });
  }
  if (server.archiveMode === 'off' || server.walLevel === 'minimal') {
    throw new PgmusterError('CLUSTER_NOT_READY', 'the server does not archive its WAL', {
      facts: { archive_mode: server.archiveMode, wal_level: server.walLevel },
      hint: 'Set archive_mode = on, an archive_command and wal_level = replica, and restart it. If they are set, only the restart is missing.',
    });
  }
}

/** A clone has the same system identifier, but not the server's latest checkpoint. */
async function readMatchingControl(session: Session, pgdata: string): Promise<ControlFile> {
  for (let attempt = 1; ; attempt++) {
    const { lsn } = await latestCheckpoint(session);
    const control = await readControlFile(pgdata);
    if (control.checkpoint === lsn) return control;

    // A checkpoint can end between the two reads, but hardly every time.
    if (attempt === 20) {
      throw new PgmusterError('WRONG_CLUSTER', `the server does not run on "${pgdata}"`, {
        facts: {
          serverCheckpoint: formatLsn(lsn),
          directoryCheckpoint: formatLsn(control.checkpoint),
        },
        hint: 'That directory is a copy of the cluster. Check the data directory and the port.',
      });
    }
  }
}
