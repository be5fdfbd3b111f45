import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { AppliedDto } from '#api/policies/policy.dto';
import type { SelfBackupDto } from '#api/self-backup/self-backup.dto';
import type { TargetFields } from '#catalog/target-fields';
import { hasCode } from '#common/errors';
import { didYouMean } from '#common/nearest';
import { parseSelector } from '#common/selector';
import { parseTimeSpan } from '#common/time';
import { COMMANDS, COMMAND_NAMES, isCommand, type FleetCommandName } from '#settings/commands';
import { required } from '#settings/engine-settings';
import { fieldsOf } from '#settings/lookup';
import { OPTIONS, type Options } from '#settings/table';
import { formatTimestamp } from '#postgres/wal/timestamp';
import { WORKFLOWS, type DeclaredKind } from '#workflows/workflows';

import { usageError } from '../arguments.js';
import { copies, refreshCopies } from '../fleet/accidents.js';
import { agents } from '../fleet/agents.js';
import { alerts } from '../fleet/alerts.js';
import { ApiClient } from '../fleet/api-client.js';
import { deleteBackup, listBackups, pin, unpin } from '../fleet/backups.js';
import { operand, type FleetCall } from '../fleet/call.js';
import { listEvents } from '../fleet/events.js';
import { readFleetFile } from '../fleet/fleet-file.js';
import { cancel, follow, post } from '../fleet/follow.js';
import { invite, invites } from '../fleet/invites.js';
import { label } from '../fleet/labels.js';
import { listAudit, listWorkflows } from '../fleet/history.js';
import { clustersTable, describeApplied, describeCluster } from '../fleet/layout.js';
import { report } from '../fleet/report.js';
import { groups, people } from '../fleet/sign-on.js';
import { limits, policies } from '../fleet/policies.js';
import { retire } from '../fleet/retire.js';
import { revert } from '../fleet/revert.js';
import { tokens } from '../fleet/tokens.js';
import { showUsage } from '../fleet/usage.js';
import type { CommandCall } from '../call.js';
import { targetFieldsOf } from '../target.js';

type Verb = (call: FleetCall) => Promise<void>;

/** A command that is not here starts its workflow on one cluster, with its options as the request. */
const VERBS: Partial<Record<FleetCommandName, Verb>> = {
  'fleet status': status,
  'fleet apply': apply,
  'fleet policies': policies,
  'fleet limits': limits,
  'fleet backup': backUp,
  'fleet backups': listBackups,
  'fleet pin': pin,
  'fleet unpin': unpin,
  'fleet delete': deleteBackup,
  'fleet label': label,
  'fleet retire': retire,
  'fleet events': listEvents,
  'fleet revert': revert,
  'fleet copies': copies,
  'fleet refresh': refreshCopies,
  'fleet workflows': listWorkflows,
  'fleet usage': showUsage,
  'fleet report': report,
  'fleet audit': listAudit,
  'fleet watch': (call) => follow(call, operand(call, 'ID')),
  'fleet cancel': cancel,
  'fleet retry': (call) =>
    post(call, `workflows/${operand(call, 'ID')}/retry`, { confirm: call.options.confirm }),
  'fleet invite': invite,
  'fleet invites': invites,
  'fleet agents': agents,
  'fleet server-key': serverKey,
  'fleet tokens': tokens,
  'fleet groups': groups,
  'fleet people': people,
  'fleet alerts': alerts,
};

export async function run({
  operands: [verb = '', ...operands],
  options,
  terminal,
}: CommandCall): Promise<void> {
  const name = `fleet ${verb}`;
  if (!isCommand(name)) {
    const verbs = COMMAND_NAMES.flatMap((other) => /^fleet (.*)/.exec(other)?.[1] ?? []);
    throw usageError(
      `there is no fleet command "${verb}"`,
      `${didYouMean(verb, verbs)}They are ${verbs.join(', ')}.`,
    );
  }
  const { maxOperands = 1 } = COMMANDS[name];
  if (operands.length > maxOperands) {
    throw usageError(`too many arguments for ${name}: "${operands[maxOperands]}"`);
  }

  const call = { operands, options, terminal, api: await ApiClient.of(options, process.env) };
  const own = VERBS[name as FleetCommandName];
  await (own ? own(call) : startWorkflow(call, COMMANDS[name].workflow as DeclaredKind));
}

function startWorkflow(call: FleetCall, kind: DeclaredKind): Promise<void> {
  return post(
    call,
    `clusters/${operand(call, 'CLUSTER')}/${WORKFLOWS[kind].route}`,
    requestOf(kind, call.options),
  );
}

function requestOf(kind: DeclaredKind, options: Options): object {
  const fields = Object.fromEntries(
    fieldsOf(kind).map(({ field, option }) => [field, options[option.name]]),
  );
  const takesTarget = (OPTIONS.recoveryTargetTime.api.workflows as readonly string[]).includes(
    kind,
  );
  return takesTarget ? { ...fields, target: targetOf(options) } : fields;
}

async function status(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  if (operands.length > 0) {
    const cluster = await api.call<ClusterDto>('GET', `clusters/${operand(call, 'CLUSTER')}`);
    return terminal.result(cluster, () => describeCluster(cluster));
  }
  const clusters = await api.list<ClusterDto>('clusters', { selector: options.selector });
  terminal.result(clusters, () => clustersTable(clusters));
  if (!options.json) await warnOfSelfBackup(call);
}

async function warnOfSelfBackup({ api, terminal }: FleetCall): Promise<void> {
  try {
    const { problem } = await api.call<SelfBackupDto>('GET', 'self-backup');
    if (problem) terminal.log('warning', `${problem.message}. ${problem.hint}`);
  } catch (error) {
    // An older API does not have the route.
    if (!hasCode(error, 'NOT_FOUND')) throw error;
  }
}

async function apply({ api, operands: [path], options, terminal }: FleetCall): Promise<void> {
  if (path === undefined) throw usageError('this command needs its FILE');
  const { prune, check: dryRun = false } = options;
  const applied = await api.call<AppliedDto>('POST', 'fleet/apply', {
    ...(await readFleetFile(path)),
    prune,
    dryRun,
  });
  terminal.result(applied, () => describeApplied(applied, dryRun));
  for (const warning of applied.warnings ?? []) terminal.log('warning', `policy ${warning}`);
}

function backUp(call: FleetCall): Promise<void> {
  const { selector, all } = call.options;
  required(call.options, 'backupMode');
  if ([call.operands[0], selector, all].filter((given) => given !== undefined).length !== 1) {
    throw usageError('fleet backup needs one of a CLUSTER, --selector and --all');
  }
  if (call.operands.length > 0) return startWorkflow(call, 'backup');
  return post(call, 'fleet/backups', {
    ...requestOf('backup', call.options),
    selector: selector === undefined ? {} : parseSelector(selector),
  });
}

/** A time without an offset is this host's, and not the agent's. */
function targetOf(options: Options): TargetFields {
  const fields = targetFieldsOf(options);
  const time =
    fields.time === undefined ? undefined : formatTimestamp(parseTimeSpan(fields.time).startMicros);
  return { ...fields, time };
}

async function serverKey({ api, terminal }: FleetCall): Promise<void> {
  const reply = await api.call<{ key: string }>('GET', 'server-key');
  terminal.result(reply, () => reply.key);
}
