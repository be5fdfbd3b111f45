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
  /** What follows "pgmuster fleet". A word in capitals is for the user to fill in. */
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
const onPolicies = on('/policies');
const onPolicy = on('/policies/{name}');
const onAgents = on('/agents');
const onAlerts = on('/alerts');
const onReports = on('/reports');
const onAccess = on('/access');
const onBackup = on('/clusters/{name}?backup={id}');

const OF_A_BROWSER = { none: 'A command sends its token each time, and has no session.' };
const OF_A_HOST = { none: 'A host asks this itself, in "pgmuster join".' };
const OF_MONITORING = { none: 'It is for load balancers and Prometheus.' };

type Row = readonly [
  request: string,
  command: Ability['command'],
  control: Ability['control'],
  more?: Pick<Ability, 'field' | 'local'>,
];

const CLUSTER = '/v1/clusters/{name}';
const BACKUP = `${CLUSTER}/backups/{id}`;

const BACKUPS: readonly Row[] = [
  [`GET ${CLUSTER}/backups`, 'backups {name}', onCluster('Backups'), { local: ['show'] }],
  [`POST ${CLUSTER}/backups`, 'backup {name} -b MODE', onCluster('Back up now')],
  ['POST /v1/fleet/backups', 'backup --all -b MODE', onFleet('Back up several…')],
  [
    `POST ${CLUSTER}/validations`,
    'validate {name}',
    onCluster('Validate'),
    { local: ['validate', 'validate --recheck'] },
  ],
  [
    `POST ${CLUSTER}/generations`,
    'after-pg-upgrade {name}',
    onCluster('Go on after pg_upgrade…'),
    { local: ['init --after-pg-upgrade'] },
  ],
  [`POST ${CLUSTER}/drills`, 'drill {name}', onCluster('Drill')],
  [`POST ${CLUSTER}/combines`, 'combine {name}', onCluster('Combine')],
  [`POST ${CLUSTER}/mirrors`, 'mirror {name}', onCluster('Mirror now')],
  [`GET ${CLUSTER}/retention`, 'backups {name} ID', onCluster('Preview retention')],
  [`POST ${CLUSTER}/retentions`, 'expire {name}', onCluster('Preview retention')],
  [`PUT ${BACKUP}/pin`, 'pin {name} {id}', onBackup('Pin')],
  [`DELETE ${BACKUP}/pin`, 'unpin {name} {id}', onBackup('Unpin')],
  [`GET ${BACKUP}/deletion`, 'delete {name} {id} --dry-run', onBackup('Delete…')],
  [`DELETE ${BACKUP}`, 'delete {name} {id}', onBackup('Delete…')],
  [
    `DELETE ${BACKUP}`,
    'delete {name} {id} --with-dependents',
    onBackup('Delete…'),
    { field: 'withDependents' },
  ],
];

const RESTORES: readonly Row[] = [
  [`POST ${CLUSTER}/restores`, 'restore {name}', onCluster('Restore…')],
  [
    `POST ${CLUSTER}/restores`,
    'restore {name} --undo --confirm {name}',
    onCluster('Undo…'),
    { field: 'undo', local: ['restore --undo'] },
  ],
  [
    `POST ${CLUSTER}/restores`,
    'restore {name} --forget-old --confirm {name}',
    onCluster('Give up the old cluster…'),
    { field: 'forgetOld', local: ['restore --forget-old'] },
  ],
  [
    `POST ${CLUSTER}/openings`,
    'open {name}',
    onCluster('Open for writes…'),
    { local: ['fleet open'] },
  ],
  [
    `POST ${CLUSTER}/starts`,
    'start {name}',
    onCluster('Start the server'),
    { local: ['fleet start'] },
  ],
  [`GET ${CLUSTER}/events`, 'events {name}', onCluster('Events'), { local: ['events'] }],
  [
    `POST ${CLUSTER}/reverts`,
    'revert {name} -d DATABASE --xid XID',
    onCluster('Revert changes…'),
    { local: ['revert'] },
  ],
  [`POST ${CLUSTER}/rescues`, 'rescue {name}', onCluster('Rescue tables…'), { local: ['rescue'] }],
  ['GET /v1/copies', 'copies', onCluster('Copies')],
  ['DELETE /v1/copies/{id}', 'copies remove {id}', onCluster('Remove…')],
  [
    `POST ${CLUSTER}/upgrades`,
    'upgrade {name}',
    onCluster('Upgrade the format…'),
    { local: ['upgrade'] },
  ],
  [`POST ${CLUSTER}/copy-refreshes`, 'refresh {name}', onCluster('Named copies')],
];

const WORKFLOWS: readonly Row[] = [
  ['GET /v1/workflows', 'workflows', on('/workflows')('Workflows')],
  ['GET /v1/workflows/{id}/events', 'watch {id}', onWorkflow('Log')],
  [
    'GET /v1/workflows/{id}',
    { none: '"fleet watch" reads the same from the stream of events.' },
    onWorkflow('Steps'),
  ],
  [
    'GET /v1/workflows/{id}/logs',
    { none: '"fleet watch" reads the same from the stream of events.' },
    { none: "A workflow's page reads the same from the stream of events." },
  ],
  ['POST /v1/workflows/{id}/cancel', 'cancel {id}', onWorkflow('Cancel')],
  ['POST /v1/workflows/{id}/retry', 'retry {id}', onWorkflow('Retry')],
];

const CLUSTERS_AND_HOSTS: readonly Row[] = [
  ['GET /v1/clusters', 'status', onFleet('Fleet')],
  [`GET ${CLUSTER}`, 'status {name}', onCluster('Timeline'), { local: ['show windows'] }],
  [`GET ${CLUSTER}/labels`, 'label {name}', onCluster('Edit the labels')],
  [`PATCH ${CLUSTER}/labels`, 'label {name} LABELS', onCluster('Edit the labels')],
  [`PUT ${CLUSTER}/retirement`, 'retire {name}', onCluster('Retire…')],
  [`DELETE ${CLUSTER}/retirement`, 'retire {name} --undo', onCluster('Bring it back…')],
  ['GET /v1/agents', 'agents', onAgents('Agents')],
  ['DELETE /v1/agents/{name}', 'agents forget {name}', onAgents('Forget')],
  ['POST /v1/invites', 'invite', onAgents('Add a host')],
  ['GET /v1/invites', 'invites', onAgents('Hosts that have yet to arrive')],
  ['GET /v1/invites/{id}', 'invites wait {id}', onAgents('Hosts that have yet to arrive')],
  ['DELETE /v1/invites/{id}', 'invites revoke {id}', onAgents('Revoke')],
  ['GET /v1/join', OF_A_HOST, OF_A_HOST],
  ['POST /v1/join', OF_A_HOST, OF_A_HOST],
  ['GET /v1/server-key', 'server-key', onAgents('Server key')],
  ['GET /v1/self-backup', 'status', onFleet('Fleet')],
];

const POLICIES: readonly Row[] = [
  ['GET /v1/policies', 'policies', onPolicies('Policies')],
  [
    'GET /v1/policies/{name}',
    { none: '"fleet policies show" prints it from its preview.' },
    onPolicy('Edit the policy'),
  ],
  ['GET /v1/policies/{name}/preview', 'policies preview {name}', onPolicy('Its clusters')],
  ['GET /v1/schedules/preview', 'policies preview CRON', onPolicies('Add a policy')],
  [
    'PUT /v1/policies/{name}',
    { none: '"fleet apply" sets one policy or several from a file.' },
    onPolicy('Edit the policy'),
  ],
  ['DELETE /v1/policies/{name}', 'policies remove {name}', onPolicy('Remove the policy')],
  ['GET /v1/fleet/limits', 'limits', onPolicies('Work at once')],
  ['POST /v1/fleet/apply', 'apply FILE', onPolicies('Edit the limits')],
];

const ALERTS_AND_REPORTS: readonly Row[] = [
  ['GET /v1/webhooks', 'alerts', onAlerts('Alerts')],
  ['POST /v1/webhooks', 'alerts add NAME URL', onAlerts('New alert')],
  ['POST /v1/webhooks/{name}/test', 'alerts test {name}', onAlerts('Test')],
  ['GET /v1/webhooks/{name}/deliveries', 'alerts deliveries {name}', onAlerts('Deliveries')],
  ['DELETE /v1/webhooks/{name}', 'alerts remove {name}', onAlerts('Remove')],
  ['GET /v1/report', 'report --since AGE', onReports('Reports')],
  ['GET /v1/usage', 'usage', onReports('Space')],
  [`GET ${CLUSTER}/usage`, 'usage {name}', onCluster('Space'), { local: ['usage'] }],
  ['GET /v1/audit', 'audit', onAccess('Audit log')],
  ['GET /metrics', OF_MONITORING, OF_MONITORING],
  ['GET /healthz', OF_MONITORING, OF_MONITORING],
];

const ACCESS: readonly Row[] = [
  ['GET /v1/tokens', 'tokens', onAccess('Tokens')],
  ['POST /v1/tokens', 'tokens create NAME --role ROLE', onAccess('New token')],
  ['DELETE /v1/tokens/{name}', 'tokens revoke {name}', onAccess('Revoke')],
  ['GET /v1/groups', 'groups', onAccess('Groups')],
  ['PUT /v1/groups/{name}', 'groups set {name} --role ROLE', onAccess('Add a group')],
  ['DELETE /v1/groups/{name}', 'groups remove {name}', onAccess('Remove')],
  ['GET /v1/people', 'people', onAccess('People who are signed in')],
  ['DELETE /v1/people/{name}', 'people sign-out {name}', onAccess('Sign out')],
  ['GET /v1/sso', 'groups', onAccess('Groups')],
  ['POST /v1/sso/start', OF_A_BROWSER, onFleet('Use single sign-on')],
  ['POST /v1/sso/finish', OF_A_BROWSER, onFleet('Use single sign-on')],
  ['GET /v1/session', OF_A_BROWSER, onFleet('Sign out')],
  ['POST /v1/session', OF_A_BROWSER, onFleet('Sign in')],
  ['PUT /v1/session/group', OF_A_BROWSER, onFleet('Act as')],
  ['DELETE /v1/session', OF_A_BROWSER, onFleet('Sign out')],
];

export const ABILITIES: readonly Ability[] = [
  BACKUPS,
  RESTORES,
  WORKFLOWS,
  CLUSTERS_AND_HOSTS,
  POLICIES,
  ALERTS_AND_REPORTS,
  ACCESS,
]
  .flat()
  .map(([request, command, control, more]) => ({ request, command, control, ...more }));

/** The dashboard's names for the fields of requests. Another is called by its own name, in words. */
export const FIELD_LABELS: Readonly<Record<string, string>> = {
  agent: 'On the agent',
  pgdata: 'Directory',
  dryRun: 'Show the plan',
  confirm: 'Type the name to confirm',
  standby: 'follow the primary as a standby',
  pause: 'pause, read-only',
  start: 'Start the old server',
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
  xids: 'Transactions',
  exceptTables: 'Leave out',
  onConflict: 'If a row is in conflict',
  lockTimeout: 'Wait for a locked row',
  backupsElsewhere: 'Backups are started elsewhere',
  drillAgent: 'Drill on the agent',
};
