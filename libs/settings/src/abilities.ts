/**
 * What can be done through the API, with the `fleet` command and the dashboard's control that do the
 * same. Hints are reworded by this table, and a test holds it to the routes, the commands and the pages.
 */

/** Why one of the three cannot do it. */
export interface Exception {
  readonly none: string;
}

/** A button, a link or a section of the dashboard, by its visible name. */
export interface Control {
  readonly label: string;
  readonly page: string;
}

export interface Ability {
  /** The method and the route. The command and the page may use its parameters. */
  readonly request: string;
  /** The field of the request that makes it this ability, if the route has several. */
  readonly field?: string;
  /** What follows "pgmuster fleet". */
  readonly command: string | Exception;
  readonly control: Control | Exception;
  /** The commands that do the same on a host, as the engine's hints name them. */
  readonly local?: readonly string[];
}

const on =
  (page: string) =>
  (label: string): Control => ({ label, page });
const onFleet = on('/');
const onCluster = on('/clusters/{name}');
const onWorkflow = on('/workflows/{id}');
const onAgents = on('/agents');
const onPolicies = on('/policies');
const onPolicy = on('/policies/{name}');
const onBackup = on('/clusters/{name}?backup={id}');
const onAccess = on('/access');

function ability(
  route: string,
  command: Ability['command'],
  control: Ability['control'],
  more: Pick<Ability, 'field' | 'local'> = {},
): Ability {
  return { request: route, command, control, ...more };
}

const CLUSTER = '/v1/clusters/{name}';

export const ABILITIES: readonly Ability[] = [
  ability('GET /v1/clusters', 'status', onFleet('Fleet')),
  ability(`GET ${CLUSTER}`, 'status {name}', onCluster('Timeline'), {
    local: ['show windows', 'status'],
  }),
  ability(`GET ${CLUSTER}/backups`, 'backups {name}', onCluster('Backups'), { local: ['show'] }),
  ability(`POST ${CLUSTER}/backups`, 'backup {name} -b full', onCluster('Back up now')),
  ability(`POST ${CLUSTER}/validations`, 'validate {name}', onCluster('Validate'), {
    local: ['validate', 'validate --recheck'],
  }),
  ability(`POST ${CLUSTER}/drills`, 'drill {name}', onCluster('Drill')),
  ability(`POST ${CLUSTER}/combines`, 'combine {name}', onCluster('Combine')),
  ability(`POST ${CLUSTER}/mirrors`, 'mirror {name}', onCluster('Mirror now')),
  ability('POST /v1/fleet/backups', 'backup --all -b full', onFleet('Back up several…')),

  ability(`GET ${CLUSTER}/retention`, 'backups {name} ID', onCluster('Preview retention')),
  ability(`POST ${CLUSTER}/retentions`, 'expire {name}', onCluster('Preview retention')),
  ability(`PUT ${CLUSTER}/backups/{id}/pin`, 'pin {name} {id}', onBackup('Pin')),
  ability(`DELETE ${CLUSTER}/backups/{id}/pin`, 'unpin {name} {id}', onBackup('Unpin')),
  ability(
    `GET ${CLUSTER}/backups/{id}/deletion`,
    'delete {name} {id} --dry-run',
    onBackup('Delete…'),
  ),
  ability(`DELETE ${CLUSTER}/backups/{id}`, 'delete {name} {id}', onBackup('Delete…')),
  ability(
    `DELETE ${CLUSTER}/backups/{id}`,
    'delete {name} {id} --with-dependents',
    onBackup('Delete…'),
    { field: 'withDependents' },
  ),

  ability(`GET ${CLUSTER}/labels`, 'label {name}', onCluster('Edit the labels')),
  ability(`PATCH ${CLUSTER}/labels`, 'label {name} LABELS', onCluster('Edit the labels')),
  ability(`PUT ${CLUSTER}/retirement`, 'retire {name}', onCluster('Retire…')),
  ability(`DELETE ${CLUSTER}/retirement`, 'retire {name} --undo', onCluster('Bring it back…')),

  ability('GET /v1/policies', 'policies', onPolicies('Policies')),
  ability('GET /v1/policies/{name}', 'policies show {name}', onPolicy('Edit the policy')),
  ability('GET /v1/policies/{name}/preview', 'policies preview {name}', onPolicy('Its clusters')),
  ability('GET /v1/schedules/preview', 'policies preview CRON', onPolicies('Add a policy')),
  ability('PUT /v1/policies/{name}', 'apply FILE', onPolicy('Edit the policy')),
  ability('DELETE /v1/policies/{name}', 'policies remove {name}', onPolicy('Remove the policy')),
  ability('GET /v1/fleet/limits', 'limits', onPolicies('Work at once')),
  ability('POST /v1/fleet/apply', 'apply FILE', onPolicies('Edit the limits')),

  ability(`POST ${CLUSTER}/restores`, 'restore {name}', onCluster('Restore…')),
  ability(
    `POST ${CLUSTER}/restores`,
    'restore {name} --undo --confirm {name}',
    onCluster('Undo…'),
    { field: 'undo', local: ['restore --undo'] },
  ),
  ability(
    `POST ${CLUSTER}/restores`,
    'restore {name} --forget-old --confirm {name}',
    onCluster('Give up the old cluster…'),
    { field: 'forgetOld', local: ['restore --forget-old'] },
  ),
  ability(`POST ${CLUSTER}/openings`, 'open {name}', onCluster('Open for writes…'), {
    local: ['fleet open'],
  }),
  ability(`POST ${CLUSTER}/starts`, 'start {name}', onCluster('Start the server'), {
    local: ['fleet start'],
  }),
  ability(`GET ${CLUSTER}/events`, 'events {name}', onCluster('Events'), { local: ['events'] }),
  ability('GET /v1/copies', 'copies', onCluster('Copies')),

  ability('GET /v1/workflows', 'workflows', on('/workflows')('Workflows')),
  ability('POST /v1/workflows/{id}/cancel', 'cancel {id}', onWorkflow('Cancel')),
  ability('POST /v1/workflows/{id}/retry', 'retry {id}', onWorkflow('Retry')),

  ability('GET /v1/usage', 'usage', on('/reports')('Space')),
  ability(`GET ${CLUSTER}/usage`, 'usage {name}', onCluster('Space'), { local: ['usage'] }),
  ability('GET /v1/report', 'report --since 30d', on('/reports')('Reports')),
  ability('GET /v1/audit', 'audit', onAccess('Audit log')),

  ability('GET /v1/agents', 'agents', onAgents('Agents')),
  ability('DELETE /v1/agents/{name}', 'agents forget {name}', onAgents('Forget')),
  ability('POST /v1/invites', 'invite', onAgents('Add a host')),
  ability('GET /v1/invites', 'invites', onAgents('Hosts that have yet to arrive')),
  ability('GET /v1/invites/{id}', 'invites wait {id}', onAgents('Add a host')),
  ability('DELETE /v1/invites/{id}', 'invites revoke {id}', onAgents('Revoke')),
  ability('GET /v1/tokens', 'tokens', onAccess('Tokens')),
  ability('GET /v1/server-key', 'server-key', onAgents('Server key')),
];

/** The dashboard's names for the fields of requests. Another is called by its own name, in words. */
export const FIELD_LABELS: Readonly<Record<string, string>> = {
  agent: 'On the agent',
  pgdata: 'Directory',
  dryRun: 'Show the plan',
  confirm: 'Type the name to confirm',
  standby: 'follow the primary as a standby',
  pause: 'pause, read-only',
  start: 'Then the server is to',
  backupId: 'Backup',
  copyPort: "The copy's port",
  tablespaceMapping: 'Tablespaces to put elsewhere',
  trustDestination: "Replay the directory's own WAL",
  discardOld: 'Do not keep the old cluster',
  delta: 'Write only the pages that differ',
  hardCopy: 'Copy the WAL into the archive directory',
  'target.time': 'Moment',
  'target.timeline': 'Timeline',
  'target.xid': 'Transaction',
  'target.before': 'Transaction',
  'target.lsn': 'LSN',
  'target.name': 'Restore point',
  into: 'New schema',
  backupsElsewhere: 'Backups are started elsewhere',
  drillAgent: 'Drill on the agent',
};
