import { nameOf, type BackupRecord } from '#catalog/backup-record';
import {
  planRemoval,
  purgeable,
  stillNeeded,
  type Decision,
  type RemovalRequest,
} from '#catalog/dependency-tracker';
import type { TrackerInput } from '#catalog/tracker-input';
import { planHorizon } from '#catalog/wal-horizon';
import { PgmusterError } from '#common/errors';
import { writeHorizon } from '#repository/records/horizon-store';
import { BACKUPS_PREFIX } from '#repository/layout';
import type { LeaseRequest } from '#repository/leases/leases';

import { laterFullsOf } from '../generations/successors.js';
import { inEachGeneration, type Operation } from '../operation.js';
import { withFreeing } from './locked-space.js';
import { timelineActivity } from './timeline-activity.js';

export const REMOVAL_LEASE: LeaseRequest = { operation: 'delete', exclusive: 'removal' };

/** What the dependency tracker would remove now, and why it would keep the rest. */
export async function previewRemoval(op: Operation, request: RemovalRequest): Promise<Decision[]> {
  return (await inEachGeneration(op, (one) => decide(one, request))).flat();
}

async function decide(op: Operation, request: RemovalRequest): Promise<Decision[]> {
  return withFreeing(op.repository, planRemoval(await trackerInput(op), request));
}

export async function trackerInput(op: Operation): Promise<TrackerInput> {
  const { repository } = op;
  const catalog = await repository.records.load();
  if (catalog.unreadable.length > 0) {
    throw new PgmusterError(
      'CORRUPT_DATA',
      'nothing is deleted while a backup record is unreadable',
      {
        facts: { backups: catalog.unreadable.join(' ') },
        hint: 'What that backup needs is unknown. Repair its files in catalog/, or remove them.',
      },
    );
  }

  const held = await repository.leases.heldBackups();
  const laterFulls = await laterFullsOf(repository, catalog);
  return { catalog, held, laterFulls, ...(await timelineActivity(op, catalog)), now: Date.now() };
}

/** Removes what the dependency tracker allows, and returns the decisions as they were carried out. */
export async function removeBackups(op: Operation, request: RemovalRequest): Promise<Decision[]> {
  return (await inEachGeneration(op, (one) => removeInGeneration(one, request))).flat();
}

function removeInGeneration(op: Operation, request: RemovalRequest): Promise<Decision[]> {
  const { repository } = op;

  return repository.usingReserve(async () => {
    await using lease = await repository.leases.acquire(REMOVAL_LEASE);
    await finishDeletions(op);
    const decisions = await decide(op, request);

    for (const { backup } of decisions.filter(({ keep }) => !keep)) {
      op.signal.throwIfAborted();
      await lease.assertHeld();
      await repository.records.revise(backup, {
        status: 'DELETING',
        statusBeforeDeletion: backup.status,
      });
    }

    const deleted = await finishDeletions(op);
    const walDays = request.kind === 'retention' ? request.policy.walDays : undefined;
    if (walDays !== undefined) {
      const input = await trackerInput(op);
      const horizon = planHorizon(input, walDays);
      await lease.assertHeld();
      if (horizon !== input.catalog.horizon) await writeHorizon(repository, horizon);
    }

    return decisions.map((decision) => {
      const backup = deleted.get(decision.backup.id);
      if (backup && decision.freeAt !== undefined) {
        op.log('notice', `${nameOf(backup)} is only hidden: ${decision.reason}`);
      }
      if (decision.keep || backup) return { ...decision, backup: backup ?? decision.backup };
      return {
        ...decision,
        keep: true,
        verdict: 'in-use',
        reason: 'it came into use during the delete',
      };
    });
  });
}

/**
 * DELETING is only an announcement, and the data is whole. Whoever starts to use a backup says so
 * first and checks its status second, so after announcing we see every user that has missed it.
 */
export async function finishDeletions(op: Operation): Promise<Map<string, BackupRecord>> {
  const { records, leases, store } = op.repository;
  const catalog = await records.load();
  const needed = stillNeeded({ catalog, held: await leases.heldBackups(), now: Date.now() });
  const deleted = new Map<string, BackupRecord>();

  for (const backup of catalog.backups.filter(({ status }) => status === 'DELETING')) {
    const status = needed.includes(backup) ? (backup.statusBeforeDeletion ?? 'DONE') : 'DELETED';
    const settled = await records.revise(backup, { status, statusBeforeDeletion: null });
    if (settled?.status !== 'DELETED') continue;

    deleted.set(backup.id, settled);
    await op.repository.removeObjectsOf(backup.id);
    op.log('info', `deleted ${nameOf(backup)}`);
  }

  // An earlier run may have been killed between the record and the data.
  for (const id of await store.children(BACKUPS_PREFIX)) {
    if (catalog.get(id)?.status === 'DELETED') await op.repository.removeObjectsOf(id);
  }
  return deleted;
}

/** Removes the records of DELETED backups. */
export async function purgeBackups(op: Operation, dryRun: boolean): Promise<BackupRecord[]> {
  return (await inEachGeneration(op, (one) => purgeInGeneration(one, dryRun))).flat();
}

async function purgeInGeneration(op: Operation, dryRun: boolean): Promise<BackupRecord[]> {
  const { repository } = op;
  if (dryRun) return purgeable(await repository.records.load());

  return repository.usingReserve(async () => {
    await using _lease = await repository.leases.acquire(REMOVAL_LEASE);
    await finishDeletions(op);

    const backups = purgeable(await repository.records.load());
    for (const backup of backups) {
      op.signal.throwIfAborted();
      await repository.records.erase(backup);
    }
    return backups;
  });
}
