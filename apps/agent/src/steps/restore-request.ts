import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { NO_RESTORE_IN_PLACE } from '#catalog/remote-status';
import { parseTarget } from '#catalog/target-fields';
import { PgmusterError } from '#common/errors';
import { ifExists, isWithin, resolveLinks } from '#common/files';
import { freePort } from '#common/ports';
import { readMarker } from '#engine/restore-marker';
import { refuseDestination } from '#engine/restore/observe/destination-guards';
import type { RestorePlan } from '#engine/restore/decide/plan';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { restoreSettingsOf } from '#settings/engine-settings';
import type { RestoreParams } from '#workflows/restore-steps';

import { assertApartFromClusters, assertFitForCopy } from './copy-directory.js';
import { memberRequest } from './member-files.js';
import type { StepContext } from './step.js';

/** Turns what the API asked for into a request, within the bounds that the agent file sets. */
export async function restoreRequestOf(
  context: StepContext,
  params: RestoreParams,
): Promise<RestoreRequest> {
  const { settings, name, remote } = context.cluster;
  const own = settings.pgdata && (await resolveLinks(settings.pgdata));
  const pgdata = params.pgdata === undefined ? own : await resolveLinks(params.pgdata);
  if (pgdata === undefined) {
    throw refuseDestination(
      `the agent ${context.agent.name} has no data directory of "${name}"`,
      {},
      remote ? NO_RESTORE_IN_PLACE : 'Give `pgdata`, a directory in its restoreRoots.',
    );
  }
  if (pgdata !== own) {
    await assertAllowed(context, pgdata);
    // An earlier version may have made a copy where none may be now, and that can still be undone.
    if (!params.undo && !params.forgetOld) await assertFitForCopy(context, pgdata);
  }
  for (const { to } of params.tablespaceMapping ?? []) {
    await assertAllowed(context, await resolveLinks(to));
  }

  return {
    pgdata,
    // Nobody is at the console to end a pause, unless they ask for one.
    target: parseTarget({ action: 'promote', ...params.target }, { needsOffset: true }),
    backupId: params.backupId,
    ...restoreSettingsOf({ ...context.settings, ...params }),
    ...(params.standby && pgdata === own && { standby: await upstreamOf(context, pgdata) }),
    // The cluster's settings directory is not a copy's.
    ...(pgdata !== own && { pgconfPath: undefined }),
    ...(params.members && (await memberRequest(context, pgdata))),
    pgBin: context.cluster.pgBin,
    copyPort: pgdata === own ? undefined : (params.copyPort ?? (await freePort())),
    streamedUntil: params.streamedUntil,
    requestId: context.workflowId,
  };
}

/** A standby that is rebuilt goes on streaming from where it did, unless the agent's file names a primary. */
async function upstreamOf(
  { settings }: StepContext,
  pgdata: string,
): Promise<RestoreRequest['standby']> {
  const { primaryConninfo, pgconfPath } = settings;
  // A former primary may have a primary_conninfo from long ago.
  const isStandby = await ifExists(stat(join(pgdata, 'standby.signal')));
  if (primaryConninfo !== undefined || !isStandby) return { primaryConninfo };
  const conf = await readConfiguration(pgdata, pgconfPath);
  return { primaryConninfo: lastSetting(conf, 'primary_conninfo')?.value || undefined };
}

/** Whoever has looked at one restore must not open, undo or give up a later one. */
export async function assertIsThatRestore(
  { ofRestore }: RestoreParams,
  pgdata: string,
): Promise<void> {
  const present = (await readMarker(pgdata))?.requestId ?? null;
  if (ofRestore === undefined || ofRestore === present) return;
  throw new PgmusterError('CONFLICT', `"${pgdata}" no longer holds the restore ${ofRestore}`, {
    facts: { pgdata, workflow: present },
    hint: 'It has been undone, or another has followed it. Nothing was changed. Look at what is there now, and ask anew.',
  });
}

export function assertConfirmed(
  { cluster }: StepContext,
  params: RestoreParams,
  { request, destination }: RestorePlan,
): void {
  const isCopy = request.copyPort !== undefined;
  const isOwnWork = destination.marker?.requestId === request.requestId;
  if (params.confirmed || (isCopy && (!destination.occupied || isOwnWork))) return;

  throw unconfirmed('restore', cluster.name, request.pgdata);
}

export function assertUndoConfirmed(
  { cluster }: StepContext,
  params: RestoreParams,
  { pgdata }: RestoreRequest,
): void {
  if (!params.confirmed) throw unconfirmed('undo', cluster.name, pgdata);
}

function unconfirmed(what: string, name: string, pgdata: string): PgmusterError {
  return new PgmusterError('CONFIRMATION_REQUIRED', `this ${what} would overwrite "${pgdata}"`, {
    facts: { pgdata },
    hint: `Set \`confirm\` to "${name}" if that is what you want.`,
  });
}

/** Replaying CREATE TABLESPACE writes where the original did, which a copy may only within its roots. */
export async function assertCopyIsContained(
  context: StepContext,
  { request, tablespaces }: RestorePlan,
): Promise<void> {
  if (request.copyPort === undefined) return;
  for (const { oid, location } of tablespaces) {
    if (oid === null) await assertAllowed(context, await resolveLinks(location));
  }
}

export async function assertAllowed({ agent }: StepContext, path: string): Promise<void> {
  const roots = await Promise.all(agent.restoreRoots.map(resolveLinks));
  if (!roots.some((root) => isWithin(root, path))) {
    throw refuseDestination(
      `"${path}" is neither the cluster's data directory nor in the agent's restoreRoots`,
      { path, restoreRoots: agent.restoreRoots.join(', ') },
      'Choose a directory in one of those roots, or add one to the agent file.',
    );
  }
  await assertApartFromClusters(agent, path);
}
