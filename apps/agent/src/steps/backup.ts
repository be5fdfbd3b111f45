import { summarize } from '#catalog/backup-summary';
import { PgmusterError } from '#common/errors';
import {
  abandonBackup,
  backupOfRequest,
  completeBackup,
  copyBackup,
  preflightBackup,
} from '#engine/backup/backup';
import type { AnyBackupSettings, BackupSettings } from '#engine/backup/backup-settings';
import { isStandby } from '#engine/backup/servers';
import { standbyNotReady } from '#engine/backup/standby';
import { leaderAddress, throughPrimary } from '#engine/backup/upstream';
import type { Operation } from '#engine/operation';
import { applyKeepLimits } from '#engine/retention/keep-limits';
import { validateOne } from '#engine/validate/validate';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import {
  backupSettingsOf,
  keepLimitsOf,
  remoteBackupSettingsOf,
  requireWalRoute,
  storagePatienceOf,
} from '#settings/engine-settings';
import type { BackupParams } from '#workflows/workflows';

import { onServer } from '../remote/on-server.js';
import { deletedIds } from './retention.js';
import type { StepContext, StepHandlers } from './step.js';

/** A backup that begins again on another member must not take up the copy that was cut off. */
export function requestIdOf(workflowId: string, begunIn: number | undefined): string {
  return begunIn === undefined ? workflowId : `${workflowId} ${begunIn}`;
}

function ownSettings(
  { op, settings, cluster }: StepContext,
  params: BackupParams,
): Promise<BackupSettings> {
  return backupSettingsOf({ ...settings, ...params }, cluster.connection, {
    ...op,
    limit: storagePatienceOf(settings),
  });
}

/** The address of the primary comes from this host's own servers, since a password goes there. */
async function settingsFor(context: StepContext, params: BackupParams): Promise<BackupSettings> {
  const { op, cluster } = context;
  const settings = await ownSettings(context, params);
  if (!params.onStandby) return settings;

  if (!(await isStandby(settings.pgdata))) {
    throw standbyNotReady('the standby has been promoted', 'Ask for the backup again.');
  }
  return throughPrimary(op, settings, await leaderAddress(op, cluster.patroni));
}

/** Has `work` done on the server that is to be backed up, which for a remote cluster is one of a list. */
async function onSource<T>(
  context: StepContext,
  params: BackupParams,
  work: (op: Operation, settings: AnyBackupSettings) => Promise<T>,
): Promise<T> {
  const { remote } = context.cluster;
  if (!remote) return work(context.op, await settingsFor(context, params));
  return onServer(context, remote, params.onStandby ? 'standby' : 'primary', async (op, server) =>
    work(op, await remoteSettings(context, params, server)),
  );
}

function remoteSettings(
  { op, settings }: StepContext,
  params: BackupParams,
  server: ConnectionSettings,
): Promise<AnyBackupSettings> {
  const patience = { ...op, limit: storagePatienceOf(settings) };
  return remoteBackupSettingsOf({ ...settings, ...params }, server, patience);
}

export const backupSteps: StepHandlers<'backup.'> = {
  async 'backup.preflight'(context, params) {
    keepLimitsOf(context.settings);
    await requireWalRoute(context.settings);
    return onSource(context, params, (op, settings) => preflightBackup(op, settings, params.mode));
  },

  async 'backup.backup'(context, params) {
    const { op, workflowId } = context;
    const requestId = requestIdOf(workflowId, params.begunIn);
    if (params.begunIn !== undefined) await abandonEarlier(op, workflowId, requestId);
    const { id, mode } = await onSource(context, params, (own, settings) =>
      copyBackup(own, settings, { mode: params.mode, requestId }),
    );
    return { backupId: id, mode };
  },

  async 'backup.archive'(context, params) {
    const { op, cluster, workflowId, isFinal } = context;
    // The copy is done, and its WAL may arrive whatever has become of the servers.
    const settings = cluster.remote
      ? await remoteSettings(context, params, cluster.remote.servers[0]!)
      : await settingsFor(context, params).catch(() => ownSettings(context, params));
    const requestId = requestIdOf(workflowId, params.begunIn);
    return { backup: summarize(await completeBackup(op, settings, requestId, isFinal)) };
  },

  async 'backup.validate'({ op, workflowId }, { begunIn }) {
    const backup = await backupOfRequest(op, requestIdOf(workflowId, begunIn));
    return { backup: summarize(await validateOne(op, backup?.id)) };
  },

  async 'backup.retention'({ op, settings }, params) {
    const { decisions, pruned, expiredWalFiles } = await applyKeepLimits(
      op,
      keepLimitsOf({ ...settings, ...params }),
    );
    return { deleted: deletedIds(decisions), prunedFiles: pruned.length, expiredWalFiles };
  },
};

async function abandonEarlier(op: Operation, workflowId: string, current: string): Promise<void> {
  const reason = new PgmusterError('CANCELLED', 'it was begun again on another member', {
    hint: 'Nothing needs doing.',
  });
  for (const { requestId, status } of (await op.repository.records.load()).backups) {
    if (status !== 'RUNNING' || requestId === current || !requestId?.startsWith(workflowId)) {
      continue;
    }
    await abandonBackup(op, requestId, reason);
  }
}
