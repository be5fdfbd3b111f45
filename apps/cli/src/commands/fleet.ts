import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { AppliedDto } from '#api/policies/policy.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import type { TargetFields } from '#catalog/target-fields';
import { parseSelector } from '#common/selector';
import { parseTimeSpan } from '#common/time';
import { required } from '#pg-rman/engine-settings';
import { longName } from '#pg-rman/settings';
import { formatTimestamp } from '#postgres/timestamp';

import { usageError } from '../arguments.js';
import { ApiClient } from '../fleet/api-client.js';
import { operand, type FleetCall } from '../fleet/call.js';
import { readFleetFile } from '../fleet/fleet-file.js';
import { cancel, follow, post } from '../fleet/follow.js';
import {
  clustersTable,
  describeApplied,
  describeCluster,
  workflowsTable,
} from '../fleet/layout.js';
import { tokens } from '../fleet/tokens.js';
import type { Options } from '../options.js';
import type { CommandCall } from '../run.js';
import { targetFieldsOf } from '../target.js';

interface Verb {
  /** The options that it heeds. Any other is refused, since the caller may rely on it. */
  readonly takes: RegExp;
  run(call: FleetCall): Promise<void>;
}

const COMMON = /^(url|tokenFile|json|quiet|verbose|debug|progress)$/;

const VERBS: Readonly<Record<string, Verb>> = {
  status: { takes: /^selector$/, run: status },
  apply: { takes: /^(prune|check|dryRun)$/, run: apply },
  backup: {
    takes:
      /^(backupMode|selector|all|fullBackupOnError|smoothCheckpoint|rescan|withServerlog|detach)$/,
    run: backUp,
  },
  restore: {
    takes:
      /^(recoveryTarget.*|fromBackup|agent|pgdata|tablespaceMapping|start|delta|hardCopy|standby|trustDestination|confirm|check|dryRun|detach)$/,
    run: restore,
  },
  drill: {
    takes: /^(recoveryTarget.*|fromBackup|agent|detach)$/,
    run: (call) => post(call, `clusters/${operand(call, 'CLUSTER')}/drills`, goalOf(call.options)),
  },
  validate: {
    takes: /^detach$/,
    run: (call) => post(call, `clusters/${operand(call, 'CLUSTER')}/validations`),
  },
  combine: {
    takes: /^detach$/,
    run: (call) => post(call, `clusters/${operand(call, 'CLUSTER')}/combines`),
  },
  workflows: { takes: /^$/, run: listWorkflows },
  watch: { takes: /^$/, run: (call) => follow(call, operand(call, 'ID')) },
  cancel: { takes: /^$/, run: cancel },
  retry: {
    takes: /^(confirm|detach)$/,
    run: (call) =>
      post(call, `workflows/${operand(call, 'ID')}/retry`, { confirm: call.options.confirm }),
  },
  'server-key': { takes: /^$/, run: serverKey },
  tokens: { takes: /^(role|selector)$/, run: tokens },
};

export async function run({
  operands: [name = '', ...operands],
  options,
  terminal,
}: CommandCall): Promise<void> {
  const verb = Object.hasOwn(VERBS, name) ? VERBS[name] : undefined;
  if (!verb) {
    throw usageError(
      `there is no fleet command "${name}"`,
      `They are ${Object.keys(VERBS).join(', ')}.`,
    );
  }

  const stray = Object.keys(options).find(
    (option) => !COMMON.test(option) && !verb.takes.test(option),
  );
  if (stray) throw usageError(`fleet ${name} does not take --${longName(stray)}`);
  if (operands.length > 1 && name !== 'tokens') {
    throw usageError(`too many arguments for fleet ${name}: "${operands[1]}"`);
  }
  await verb.run({ operands, options, terminal, api: await ApiClient.of(options, process.env) });
}

async function status(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  if (operands.length > 0) {
    const cluster = await api.call<ClusterDto>('GET', `clusters/${operand(call, 'CLUSTER')}`);
    return terminal.result(cluster, () => describeCluster(cluster));
  }
  const clusters = await api.list<ClusterDto>('clusters', { selector: options.selector });
  terminal.result(clusters, () => clustersTable(clusters));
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
}

function backUp(call: FleetCall): Promise<void> {
  const { selector, all, fullBackupOnError, smoothCheckpoint, rescan, withServerlog } =
    call.options;
  const body = {
    mode: required(call.options, 'backupMode'),
    fullBackupOnError,
    smoothCheckpoint,
    rescan,
    withServerlog,
  };
  if ([call.operands[0], selector, all].filter((given) => given !== undefined).length !== 1) {
    throw usageError('fleet backup needs one of a CLUSTER, --selector and --all');
  }
  if (call.operands.length > 0) {
    return post(call, `clusters/${operand(call, 'CLUSTER')}/backups`, body);
  }
  return post(call, 'fleet/backups', {
    ...body,
    selector: selector === undefined ? {} : parseSelector(selector),
  });
}

function restore(call: FleetCall): Promise<void> {
  const {
    pgdata,
    tablespaceMapping,
    start,
    delta,
    hardCopy,
    standby,
    trustDestination,
    confirm,
    check: dryRun,
  } = call.options;
  const how = {
    pgdata,
    tablespaceMapping,
    start,
    delta,
    hardCopy,
    standby,
    trustDestination,
    confirm,
    dryRun,
  };
  return post(call, `clusters/${operand(call, 'CLUSTER')}/restores`, {
    ...goalOf(call.options),
    ...how,
  });
}

/** A time without an offset is this host's, and not the agent's. */
function goalOf(options: Options): { target: TargetFields; backupId?: string; agent?: string } {
  const fields = targetFieldsOf(options);
  const time =
    fields.time === undefined ? undefined : formatTimestamp(parseTimeSpan(fields.time).startMicros);
  return { target: { ...fields, time }, backupId: options.fromBackup, agent: options.agent };
}

async function listWorkflows({ api, operands: [cluster], terminal }: FleetCall): Promise<void> {
  const query = new URLSearchParams({
    limit: '30',
    ...(cluster === undefined ? { parent: 'none' } : { cluster }),
  });
  const { items } = await api.call<{ items: WorkflowDto[] }>(
    'GET',
    `workflows?${query.toString()}`,
  );
  terminal.result(items, () => workflowsTable(items));
}

async function serverKey({ api, terminal }: FleetCall): Promise<void> {
  const reply = await api.call<{ key: string }>('GET', 'server-key');
  terminal.result(reply, () => reply.key);
}
