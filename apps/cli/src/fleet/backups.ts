import type { BackupDto } from '#api/clusters/cluster.dto';
import type {
  DeletionLookDto,
  PendingLookDto,
  RetentionLookDto,
} from '#api/retention/retention.dto';
import { BACKUP_ID_PATTERN } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';
import { formatIsoTime, parseTimeSpan } from '#common/time';

import { usageError } from '../arguments.js';
import { backupsTable, describeBackup, describeDecisions } from './backup-layout.js';
import { operand, type FleetCall } from './call.js';
import { post } from './follow.js';

export async function listBackups(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  const path = `clusters/${operand(call, 'CLUSTER')}`;
  if (operands.length === 1) {
    const all = await api.list<BackupDto>(`${path}/backups`);
    const shown = all.filter(({ status }) => options.showAll || status !== 'DELETED');
    return terminal.result(shown, () => backupsTable(shown));
  }

  const id = backupIdOf(call);
  const { decisions } = await look<RetentionLookDto>(call, `${path}/retention`);
  const decision = decisions.find(({ backup }) => backup.id === id);
  if (decision) return terminal.result(decision, () => describeBackup(decision));
  throw new PgmusterError('NOT_FOUND', `the cluster "${operands[0]}" has no backup ${id}`, {
    facts: { backupId: id },
    hint: `"pgmuster fleet backups ${operands[0]}" lists them.`,
  });
}

export function pin(call: FleetCall): Promise<void> {
  const { note, until } = call.options;
  // A time without an offset is this host's, and a date lasts to its end.
  const end = until === undefined ? undefined : formatIsoTime(parseTimeSpan(until).end);
  return post(call, `${backupPath(call)}/pin`, { note, until: end }, 'PUT');
}

export function unpin(call: FleetCall): Promise<void> {
  return post(call, `${backupPath(call)}/pin`, {}, 'DELETE');
}

export async function deleteBackup(call: FleetCall): Promise<void> {
  const { check: dryRun, withDependents = false } = call.options;
  const query = `?withDependents=${withDependents}`;
  if (!dryRun) return post(call, backupPath(call) + query, {}, 'DELETE');

  const plan = await look<DeletionLookDto>(call, `${backupPath(call)}/deletion${query}`);
  call.terminal.result(plan, () => describeDecisions(plan, true) || 'it is deleted already');
}

/** The API answers within ten seconds, and the same request goes on waiting for the agent. */
async function look<Answer extends object>({ api }: FleetCall, path: string): Promise<Answer> {
  for (;;) {
    const reply = await api.call<Answer | PendingLookDto>('GET', path);
    if (!('waitingFor' in reply)) return reply;
  }
}

function backupPath(call: FleetCall): string {
  return `clusters/${operand(call, 'CLUSTER')}/backups/${backupIdOf(call)}`;
}

/** On a host a DATE will do, but "delete DATE" there means all before it. So these take only an id. */
function backupIdOf({ operands: [cluster, id] }: FleetCall): string {
  if (id !== undefined && BACKUP_ID_PATTERN.test(id)) return id;
  throw usageError(
    id === undefined ? "this command needs a backup's ID" : `"${id}" is not the id of a backup`,
    `"pgmuster fleet backups ${cluster}" lists them.`,
  );
}
