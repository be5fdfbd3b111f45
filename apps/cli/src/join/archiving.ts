import { setTimeout as sleep } from 'node:timers/promises';

import pg from 'pg';

import type { ClusterEntry } from '#agent/agent-file';
import { SECOND } from '#common/units';
import type { BackupSettings } from '#engine/backup/backup-settings';
import type { Finding } from '#engine/check/finding';
import type { Operation } from '#engine/operation';
import { planArchiving, type ArchivingChoice } from '#engine/wal/archiving-plan';
import { accessOf, pushSettings } from '#engine/wal/server-command';
import { Patroni } from '#patroni/client';
import { isRunByPatroni } from '#patroni/layout';
import { readArchiverSettings } from '#postgres/client/archiver-settings';
import { Session } from '#postgres/client/session';
import { archiverSettingsIn } from '#postgres/conf/archiver';
import { isOff } from '#postgres/conf/conf-file';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import * as value from '#settings/values';

import { choiceNeeded } from '../archiving.js';
import type { Entry } from './agent-draft.js';

/** Patroni applies a change in its next round, which comes every ten seconds by default. */
const RELOAD_PATIENCE = 15 * SECOND;

export function isStreamed({ stream }: Entry): boolean {
  return stream !== undefined && value.boolean.parse(stream) !== false;
}

/** Refuses --configure before anything has changed, if the way that was chosen cannot be taken. */
export async function assertWayPossible(
  entry: Entry,
  choice: ArchivingChoice | undefined,
): Promise<void> {
  const { pgdata } = entry;
  if (pgdata === undefined || choice === undefined) return;
  const present = archiverSettingsIn(await readConfiguration(pgdata, entry['pgconfPath']));
  // The repository may not be there yet, so a short command stands in for its own.
  const plan = planArchiving(present, choice, 'pgmuster archive-push %p');
  if (plan.action === 'ask') throw choiceNeeded(pgdata, plan, '"join --configure"');
}

/** A stream in the agent file is a choice that was made earlier. */
function wayOf(choice: ArchivingChoice | undefined, streams: boolean): ArchivingChoice | undefined {
  return choice ?? (streams ? 'stream' : undefined);
}

/** Words the finding that WAL goes only to another tool. The agent's stream cannot run before the agent does. */
export function inJoinsTerms(finding: Finding, { stream }: ClusterEntry): Finding {
  const { name, message, fix = '' } = finding;
  if (!stream) {
    return {
      ...finding,
      fix: fix.replace(/^.*"pgmuster init --check"/, 'Give "join --configure"'),
    };
  }
  return {
    name,
    status: 'warning',
    message: `${message} yet`,
    fix: 'Start the agent, which streams. Then "pgmuster check" tries that way.',
  };
}

/** Sets what the server lacks for its WAL to reach us. Says whether all is set now. */
export async function configureArchiving(
  op: Operation,
  settings: BackupSettings,
  { patroni, stream }: ClusterEntry,
  choice: ArchivingChoice | undefined,
): Promise<boolean> {
  const conf = await readConfiguration(settings.pgdata, settings.pgconfPath);
  const now = (name: string): string => lastSetting(conf, name)?.value.trim() ?? '';
  const push = pushSettings(accessOf(op));
  const way = wayOf(choice, stream !== false);
  const plan = planArchiving(archiverSettingsIn(conf), way, push.archive_command);
  if (plan.action === 'ask' && choice !== undefined) {
    throw choiceNeeded(settings.pgdata, plan, '"join --configure"');
  }

  const planned = plan.action === 'push' || plan.action === 'both' ? plan.settings : {};
  const changes: Record<string, string> = {
    ...(now('wal_level') === 'minimal' && { wal_level: 'replica' }),
    ...(isOff(now('archive_mode') || 'off') && { archive_mode: push.archive_mode }),
    ...Object.fromEntries(Object.entries(planned).filter(([name, text]) => now(name) !== text)),
  };
  if (plan.action === 'stream' || plan.action === 'keep' || plan.action === 'ask') {
    op.log('notice', `${plan.other} goes on archiving, and its settings stay as they are`);
  }
  if (Object.keys(changes).length === 0) return true;

  if (patroni) {
    await new Patroni(patroni, op.signal).patchConfig({ postgresql: { parameters: changes } });
  } else if (await isRunByPatroni(settings.pgdata)) {
    op.log('warning', 'nothing is set, since Patroni runs this server: give --patroni-url');
    return false;
  } else {
    await using session = await Session.open(settings.connection, op);
    const { identifier } = await session.one<{ identifier: string }>(
      'SELECT system_identifier::text AS identifier FROM pg_control_system()',
    );
    op.repository.assertCluster(BigInt.asUintN(64, BigInt(identifier)), 'the server');
    for (const [name, text] of Object.entries(changes)) {
      await session.queryAlone(`ALTER SYSTEM SET ${name} = ${pg.escapeLiteral(text)}`);
    }
    await session.query('SELECT pg_reload_conf()');
  }

  const command = changes['archive_command'];
  if (command !== undefined && 'other' in plan && plan.other && !('archive_mode' in changes)) {
    await awaitCommand(op, settings, command);
  }
  op.log('info', `has set ${Object.keys(changes).join(' and ')}${patroni ? ' in Patroni' : ''}`);
  if (plan.action === 'push' && plan.other) op.log('warning', `${plan.other} gets no more WAL`);
  if ('archive_mode' in changes || 'wal_level' in changes) {
    op.log(
      'notice',
      `that takes effect when you restart the server${patroni ? 's, with "patronictl restart"' : ''}`,
    );
  }
  return true;
}

/** Waits for the reload, so that the checks do not judge the old command. They also say if it never comes. */
async function awaitCommand(
  op: Operation,
  settings: BackupSettings,
  command: string,
): Promise<void> {
  await using session = await Session.open(settings.connection, op);
  const deadline = Date.now() + RELOAD_PATIENCE;
  while (Date.now() < deadline && (await readArchiverSettings(session)).command !== command) {
    await sleep(50, undefined, { signal: op.signal });
  }
}
