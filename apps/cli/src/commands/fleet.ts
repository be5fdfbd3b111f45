import type { NewTokenDto, TokenDto } from '#api/auth/token.dto';
import type { ClusterDto } from '#api/clusters/cluster.dto';
import type { AppliedDto } from '#api/policies/policy.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import type { RestoreSummary } from '#catalog/restore-summary';
import type { TargetFields } from '#catalog/target-fields';
import { PgmusterError } from '#common/errors';
import { parseSelector } from '#common/selector';
import { parseTimeSpan } from '#common/time';
import type { DrillResult } from '#engine/drill/drill';
import { required } from '#pg-rman/engine-settings';
import { longName } from '#pg-rman/settings';
import { formatTimestamp } from '#postgres/timestamp';
import { CANCELLATION } from '#workflows/failure';

import { usageError } from '../arguments.js';
import { ApiClient } from '../fleet/api-client.js';
import { readFleetFile } from '../fleet/fleet-file.js';
import {
  clustersTable,
  describeApplied,
  describeCluster,
  tokensTable,
  workflowsTable,
} from '../fleet/layout.js';
import { watch } from '../fleet/watch.js';
import type { Options } from '../options.js';
import { describeDrill, describeRestore } from '../plan-layout.js';
import type { CommandCall } from '../run.js';
import { targetFieldsOf } from '../target.js';

interface FleetCall extends CommandCall {
  readonly api: ApiClient;
}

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

/** As a part of a path. */
function operand({ operands }: FleetCall, what: string, index = 0): string {
  const text = operands[index];
  if (text === undefined || /^\.*$/.test(text)) throw usageError(`this command needs its ${what}`);
  return encodeURIComponent(text);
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

async function post(call: FleetCall, path: string, body: object = {}): Promise<void> {
  const workflow = await call.api.call<WorkflowDto>('POST', path, body);
  if (call.options.detach) return call.terminal.result(workflow, () => workflow.id);

  call.terminal.log('info', `following the workflow ${workflow.id}; Ctrl-C leaves it running`);
  await follow(call, workflow.id);
}

/** Ends as the workflow did. */
async function follow({ api, terminal }: FleetCall, id: string): Promise<void> {
  const workflow = await watch(api, id, terminal);
  const { kind, state, result, summary, error, steps } = workflow;
  const { plan, server } = result as {
    plan?: RestoreSummary;
    server?: { state: string; port?: number };
  };
  if (kind === 'restore' && steps.length === 1) {
    for (const warning of plan?.warnings ?? []) terminal.log('warning', warning);
  }

  terminal.result(workflow, () => {
    if (state !== 'succeeded') return '';
    return kind === 'drill'
      ? describeDrill(result as DrillResult)
      : plan
        ? describeRestore(plan)
        : '';
  });
  if (server) {
    terminal.log(
      'info',
      `the server is ${server.state}${server.port ? `, on port ${server.port}` : ''}`,
    );
  }

  const failed = summary?.failed
    ? await api.list<WorkflowDto>('workflows', { parent: workflow.id, state: 'failed' })
    : [];
  for (const part of failed) terminal.log('warning', `${part.cluster}: ${part.error?.message}`);
  if (state !== 'succeeded') throw PgmusterError.fromReport(error ?? CANCELLATION);
}

async function cancel(call: FleetCall): Promise<void> {
  const { id } = await call.api.call<WorkflowDto>(
    'POST',
    `workflows/${operand(call, 'ID')}/cancel`,
  );
  const workflow = await watch(call.api, id, call.terminal);
  call.terminal.result(workflow, () => workflow.state);
}

async function serverKey({ api, terminal }: FleetCall): Promise<void> {
  const reply = await api.call<{ key: string }>('GET', 'server-key');
  terminal.result(reply, () => reply.key);
}

async function tokens(call: FleetCall): Promise<void> {
  const {
    api,
    operands: [action = 'list', name],
    options: { role, selector },
    terminal,
  } = call;

  if (action === 'create') {
    if (name === undefined || role === undefined) {
      throw usageError('a new token needs its NAME and --role');
    }
    const body = {
      name,
      role,
      selector: selector === undefined ? undefined : parseSelector(selector),
    };
    const created = await api.call<NewTokenDto>('POST', 'tokens', body);
    terminal.log('notice', 'the token is shown only this once');
    return terminal.result(created, () => created.token);
  }
  if (action === 'revoke') {
    const revoked = await api.call<TokenDto>('DELETE', `tokens/${operand(call, 'NAME', 1)}`);
    return terminal.result(revoked, () => tokensTable([revoked]));
  }
  if (action !== 'list') {
    throw usageError(`there is no "fleet tokens ${action}"`, 'Say list, create or revoke.');
  }

  const all = await api.list<TokenDto>('tokens');
  terminal.result(all, () => tokensTable(all));
}
