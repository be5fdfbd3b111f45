import { backup, fieldsOf, given, labels, target, text, when, type Body } from './phrases.js';

export const AUDIT_KINDS = [
  'backup',
  'restore',
  'retention',
  'workflow',
  'policy',
  'fleet',
  'alert',
  'access',
] as const;
export type AuditKind = (typeof AUDIT_KINDS)[number];

/** The parameters of a route's path. For a workflow's id, `id` is the words that name it. */
export interface Names {
  readonly name: string;
  readonly id: string;
}

/** Its words follow "asked to". */
type Action = readonly [AuditKind, (names: Names, body: Body) => string];

/** What each route that writes does. A route that is taken away keeps its line, for the entries that it left. */
export const ACTIONS: Readonly<Record<string, Action>> = {
  'POST /v1/clusters/{name}/backups': [
    'backup',
    ({ name }, body) => `take ${backup(body)} of ${name}`,
  ],
  'POST /v1/fleet/backups': [
    'backup',
    (_, body) => `take ${backup(body)} of every cluster${given('with', labels(body['selector']))}`,
  ],
  'POST /v1/clusters/{name}/generations': [
    'backup',
    ({ name }) => `go on with ${name} after pg_upgrade`,
  ],
  'POST /v1/clusters/{name}/combines': [
    'backup',
    ({ name }, { backupId }) =>
      `combine the backups of ${name}${given('up to', backupId)} into a full one`,
  ],
  'POST /v1/clusters/{name}/validations': [
    'backup',
    ({ name }, { backupId }) =>
      `validate${given('the backup', backupId) || ' the backups'} of ${name}`,
  ],
  'POST /v1/clusters/{name}/upgrades': [
    'backup',
    ({ name }) => `upgrade the format of the repository of ${name}`,
  ],
  'POST /v1/clusters/{name}/mirrors': [
    'backup',
    ({ name }, { mirror }) => `update${given('the mirror', mirror) || ' the mirrors'} of ${name}`,
  ],

  'POST /v1/clusters/{name}/restores': ['restore', restore],
  'POST /v1/clusters/{name}/openings': [
    'restore',
    ({ name }, body) => `open ${server(name, body)} for writes`,
  ],
  'POST /v1/clusters/{name}/starts': ['restore', ({ name }, body) => `start ${server(name, body)}`],
  'POST /v1/clusters/{name}/drills': [
    'restore',
    ({ name }, body) => `drill a restore of ${name}${target(body)}`,
  ],
  'POST /v1/clusters/{name}/rescues': ['restore', rescue],
  'POST /v1/clusters/{name}/reverts': ['restore', revert],
  'POST /v1/clusters/{name}/copy-refreshes': [
    'restore',
    ({ name }, { copy }) => `refresh${given('the copy', copy) || ' the named copies'} of ${name}`,
  ],
  'DELETE /v1/copies/{id}': ['restore', ({ id }) => `remove the copy ${id}`],

  'POST /v1/clusters/{name}/retentions': [
    'retention',
    ({ name }, { dryRun: _, ...limits }) =>
      `delete the expired backups of ${name}${given('under the limits', labels(limits))}`,
  ],
  'DELETE /v1/clusters/{name}/backups/{id}': [
    'retention',
    ({ name, id }, { withDependents }) =>
      `delete the backup ${id} of ${name}${when(withDependents, ', and those that build on it')}`,
  ],
  'PUT /v1/clusters/{name}/backups/{id}/pin': [
    'retention',
    ({ name, id }, { until, note }) =>
      `pin the backup ${id} of ${name}${given('until', until)}${quoted(note)}`,
  ],
  'DELETE /v1/clusters/{name}/backups/{id}/pin': [
    'retention',
    ({ name, id }) => `unpin the backup ${id} of ${name}`,
  ],

  'POST /v1/workflows/{id}/cancel': ['workflow', ({ id }) => `cancel ${id}`],
  'POST /v1/workflows/{id}/retry': ['workflow', ({ id }) => `retry ${id}`],

  'PUT /v1/policies/{name}': [
    'policy',
    ({ name }, { cluster, selector }) =>
      `save the policy ${name}${given('for', cluster)}${given('for the clusters with', labels(selector))}`,
  ],
  'DELETE /v1/policies/{name}': ['policy', ({ name }) => `remove the policy ${name}`],
  'POST /v1/fleet/apply': ['policy', (_, body) => apply(body)],

  'POST /v1/invites': [
    'fleet',
    (_, { agent, cluster, labels: some }) =>
      `invite a host${given('as the agent', agent)}${given('to serve', cluster)}${given('with the labels', labels(some))}`,
  ],
  'DELETE /v1/invites/{id}': ['fleet', ({ id }) => `revoke the invitation ${id}`],
  'POST /v1/join': [
    'fleet',
    (_, { name, clusters }) =>
      `join the fleet${given('as the agent', name)}${given('with the clusters', clusters)}`,
  ],
  'DELETE /v1/agents/{name}': ['fleet', ({ name }) => `forget the agent ${name}`],
  'PATCH /v1/clusters/{name}/labels': ['fleet', relabel],
  'PUT /v1/clusters/{name}/retirement': [
    'fleet',
    ({ name }, { note }) => `retire ${name}${quoted(note)}`,
  ],
  'DELETE /v1/clusters/{name}/retirement': [
    'fleet',
    ({ name }) => `bring ${name} back from retirement`,
  ],

  'POST /v1/webhooks': [
    'alert',
    (_, { name, format, selector }) =>
      `add the alert ${text(name)}${given('in the format', format)}${given('for the clusters with', labels(selector))}`,
  ],
  'POST /v1/webhooks/{name}/test': ['alert', ({ name }) => `test the alert ${name}`],
  'DELETE /v1/webhooks/{name}': ['alert', ({ name }) => `remove the alert ${name}`],

  'POST /v1/session': ['access', () => 'sign in'],
  'DELETE /v1/session': ['access', () => 'sign out'],
  'POST /v1/sso/start': ['access', () => 'ask for single sign-on'],
  'POST /v1/sso/finish': ['access', () => 'sign in by single sign-on'],
  'PUT /v1/session/group': ['access', (_, { group }) => `switch to the group ${text(group)}`],
  'PUT /v1/groups/{name}': [
    'access',
    ({ name }, { role, selector }) =>
      `grant the group ${name} the role ${text(role)}${given('for the clusters with', labels(selector))}`,
  ],
  'DELETE /v1/groups/{name}': ['access', ({ name }) => `remove the role of the group ${name}`],
  'DELETE /v1/people/{name}': ['access', ({ name }) => `sign ${name} out`],
  'POST /v1/tokens': [
    'access',
    (_, { name, role, selector }) =>
      `make the token ${text(name)}${given('with the role', role)}${given('for the clusters with', labels(selector))}`,
  ],
  'DELETE /v1/tokens/{name}': ['access', ({ name }) => `revoke the token ${name}`],
};

/** The routes that have a dry run. Another may ignore its body, and then does what it always does. */
export const WITH_DRY_RUN: ReadonlySet<string> = new Set([
  'POST /v1/clusters/{name}/upgrades',
  'POST /v1/clusters/{name}/restores',
  'POST /v1/clusters/{name}/rescues',
  'POST /v1/clusters/{name}/reverts',
  'POST /v1/clusters/{name}/retentions',
  'PATCH /v1/clusters/{name}/labels',
  'POST /v1/fleet/apply',
  'POST /v1/join',
]);

function restore({ name }: Names, body: Body): string {
  const { undo, forgetOld, pgdata, standby, agent, discardOld, confirm, pause } = body;
  const place = given('in', pgdata) + given('on', agent);
  if (forgetOld === true) {
    return `give up the cluster that the last restore of ${name} kept${place}`;
  }
  if (undo === true) return `undo the last restore of ${name}${place}`;
  // A directory that has to be confirmed may be the cluster's own.
  const over = confirm === undefined ? 'as a copy in' : 'over the directory';
  const where = (given(over, pgdata) || ' in place') + given('on', agent);
  return `restore ${name}${where}${when(standby, ' as a standby')}${target(body)}${when(pause, ', and pause there')}${when(discardOld, ', without keeping the old cluster')}`;
}

function rescue({ name }: Names, body: Body): string {
  const { tables, schemas, database, into } = body;
  const parts = [given('the tables', tables), given('the schemas', schemas)].filter(Boolean);
  return `rescue${parts.join(' and') || ' tables'} of ${name}${given('in the database', database)}${given('into the schema', into)}, going back${target(body)}`;
}

function revert({ name }: Names, body: Body): string {
  const { database, xids, since, until, kind, tables, exceptTables, onConflict } = body;
  const which =
    since === undefined
      ? `${given('the transaction', xids) || ' changes'}${given('in the tables', tables)}`
      : ` every ${text(kind)}${given('on', tables)}${given('since', since)}${given('until', until)}`;
  return `revert${which}${given('in the database', database)} of ${name}${given('without', exceptTables)}${when(onConflict === 'skip', ', skipping conflicts')}${when(onConflict === 'overwrite', ', overwriting conflicts')}`;
}

function server(name: string, { pgdata, agent }: Body): string {
  const which = pgdata === undefined ? 'the server' : `the copy in ${text(pgdata)}`;
  return `${which} of ${name}${given('on', agent)}`;
}

function apply({ policies, limits, prune }: Body): string {
  const names = Object.keys(fieldsOf(policies));
  const parts = [
    names.length > 0 && `the policies ${text(names)}`,
    limits !== undefined && `the limits (${labels(limits) ?? 'none'})`,
  ].filter(Boolean);
  return `apply ${parts.join(' and ') || 'a fleet file'}${when(prune, ', removing all other policies')}`;
}

function relabel({ name }: Names, { set, unset, reset }: Body): string {
  const changes = [
    when(reset, ' dropping earlier changes'),
    given('setting', labels(set)),
    given('taking away', Array.isArray(unset) && unset.length === 0 ? undefined : unset),
  ];
  return [`change the labels of ${name}`, ...changes.filter(Boolean)].join(',');
}

function quoted(note: unknown): string {
  return note === undefined || note === '' ? '' : `, with the note "${text(note)}"`;
}
