import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';

import { readAgentFile } from '#agent/agent-file';
import type { JoinedDto, OpenedInviteDto } from '#api/joining/joining.dto';
import { DEFAULT_FORMAT, commonFormat } from '#catalog/formats';
import { explain } from '#common/errors';
import { handOverTo, makeDirectory, type Owner } from '#common/files';
import type { Log } from '#common/log';
import type { Selector } from '#common/selector';
import { shutdownSignal } from '#common/shutdown';
import type { Finding } from '#engine/check/finding';
import { quoteShellWord } from '#postgres/conf/conf-file';
import type { Options } from '#settings/table';
import { openQueueConnection, withoutSecrets } from '#workflows/queue-connection';
import { formatPublicKey, joinText, signText } from '#workflows/signing';

import { archivingChoiceOf } from '../archiving.js';
import { usageError } from '../arguments.js';
import type { CommandCall } from '../call.js';
import { assertNoneFailed, describeFinding } from '../findings.js';
import { ApiClient } from '../fleet/api-client.js';
import { formatOf } from '../format-option.js';
import { AgentDraft, type Entry } from '../join/agent-draft.js';
import { assertWayPossible } from '../join/archiving.js';
import { discoverClusters } from '../join/discovery.js';
import { entriesOf, shortHostname } from '../join/entries.js';
import { isRemote, remoteEntryOf } from '../join/remote-entry.js';
import { backupHostsUser } from '../join/remote-set-up.js';
import { adoptRepository, becomeAgentsUser, checkEntry } from '../join/set-up.js';

const DEFAULT_FILE = '/etc/pgmuster/agent.yaml';

interface JoinedCluster {
  readonly name: string;
  /** A remote cluster has `hosts` in its place. */
  readonly pgdata?: string;
  readonly hosts?: string;
  readonly backupPath: string;
  readonly repository: 'made' | 'adopted';
  findings: Finding[];
}

export async function run({ operands: [url], options, terminal }: CommandCall): Promise<void> {
  const { token, check: isDry = false } = options;
  if (url === undefined || token === undefined) {
    throw usageError(
      "join needs the API's URL and --token",
      'Paste the line that "pgmuster fleet invite" prints.',
    );
  }
  const archiving = { configure: options.configure === true, choice: archivingChoiceOf(options) };
  if (!archiving.configure && (archiving.choice ?? 'stream') !== 'stream') {
    throw usageError('that way changes archive_command', 'Give --configure too.');
  }
  const askedFormat = formatOf(options);
  const api = ApiClient.invited(url, token);
  const invite = await api.call<OpenedInviteDto>('GET', 'join');

  const draft = await AgentDraft.open(resolve(options.config ?? DEFAULT_FILE));
  const name = options.agent ?? draft.get('name') ?? invite.agent ?? shortHostname();
  if ((draft.get('name') ?? name) !== name) {
    throw usageError(
      `"${draft.path}" is the file of the agent ${draft.get('name')}`,
      'Give --config for another agent.',
    );
  }
  const entries = options.remote
    ? await remoteEntryOf(
        draft,
        { clusterName: invite.cluster ?? undefined, ...options },
        terminal.log,
      )
    : await localEntries(draft, options, invite.cluster);
  const user = await (options.remote ? backupHostsUser(draft.path) : ownerOf(entries, draft));

  const enrol = (dryRun: boolean): Promise<JoinedDto> =>
    api.call('POST', 'join', {
      name,
      publicKey: formatPublicKey(draft.key),
      signature: signText(joinText(name, token), draft.key),
      clusters: [...new Set([...Object.keys(draft.clusters), ...entries.keys()])],
      dryRun,
    });
  // Whatever can be refused is, before anything changes.
  const { serverKey, formats } = await enrol(true);
  if ((draft.get('serverKey') ?? serverKey) !== serverKey) {
    throw usageError(
      `"${draft.path}" belongs to another fleet`,
      'Give --config for another file, or remove its serverKey.',
    );
  }
  const clusters: JoinedCluster[] = [];
  for (const [cluster, entry] of entries) {
    if (archiving.configure) await assertWayPossible(entry, archiving.choice);
    const repository = await adoptRepository(
      entry,
      { ...options, check: true },
      terminal.log,
      user,
    );
    clusters.push({
      name: cluster,
      ...(isRemote(entry) ? { hosts: entry['host'] } : { pgdata: entry['pgdata'] }),
      backupPath: entry['backupPath']!,
      repository,
      findings: [],
    });
  }
  const result = { agent: name, config: draft.path, clusters };
  if (isDry) {
    terminal.log('info', `would join as ${name}, and write "${draft.path}"`);
    return terminal.result(result, () =>
      clusters.map((one) => describe(one, 'would be ')).join('\n'),
    );
  }

  await draft.saveKey(user);
  for (const { name: cluster, repository } of clusters) {
    // An API up to 0.2.0 does not say, and its agents read only format 1.
    const shared = commonFormat([formats && { formats: formats[cluster] ?? [], features: [] }]);
    const format = askedFormat ?? shared;
    await adoptRepository(
      entries.get(cluster)!,
      { ...options, format: String(format) },
      () => {},
      user,
    );
    if (repository === 'made' && askedFormat === undefined && format < DEFAULT_FORMAT) {
      terminal.log(
        'notice',
        `the repository of ${cluster} has format ${format}, since another of its agents reads no newer one. "pgmuster fleet upgrade ${cluster}" changes that later`,
      );
    }
  }
  if (options.restoreRoot !== undefined) {
    await makeDirectory(options.restoreRoot, 0o700, handOverTo(user));
  }
  const { queue, confined, labels } = await enrol(false);
  // An operator may have mended the address, or have a narrower role of their own.
  const own = draft.get('queue');
  const keepsOwn = own !== undefined && (!confined || loginOf(own) === loginOf(queue!));
  draft.set({ name, queue: keepsOwn ? own : queue!, serverKey }, entries);
  if (options.restoreRoot !== undefined) draft.addRestoreRoot(options.restoreRoot);
  // An older API names only the invitation's own.
  writeLabels(draft, invite, { ...invite.labels, ...labels }, terminal.log);
  await draft.save(user);
  terminal.log('info', `has joined as ${name}, and written "${draft.path}"`);
  if (!confined) {
    terminal.log(
      'notice',
      "the API can make no user of the queue for this agent, so it shares the others'",
    );
  }

  await becomeAgentsUser(user);
  const file = await readAgentFile(draft.path);
  for (const cluster of clusters) {
    const surroundings = { log: terminal.log, signal: shutdownSignal() };
    cluster.findings = await checkEntry(file.clusters.get(cluster.name)!, archiving, surroundings);
  }
  const reached = await checkQueue(file.queue);
  terminal.result({ ...result, queue: reached }, () =>
    [describeFinding(reached), ...clusters.map((one) => describe(one, ''))].join('\n\n'),
  );

  const findings = [reached, ...clusters.flatMap((one) => one.findings)];
  const first = findings.some(({ status }) => status === 'failed')
    ? 'mend what has failed, and run this command again. Then '
    : '';
  // A restart would interrupt the streams of a backup host's other clusters.
  const start = options.remote
    ? `send the agent SIGHUP if it runs, or else start it as the file's owner`
    : `start the agent as the clusters' owner, or restart it`;
  terminal.log('info', `${first}${start}: pgmuster agent --config ${quoteShellWord(draft.path)}`);
  assertNoneFailed(findings);
}

async function localEntries(
  draft: AgentDraft,
  options: Options,
  invitedTo: string | null,
): Promise<Map<string, Entry>> {
  const found = await discoverClusters(options.pgdata);
  if (found.length === 0 && Object.keys(draft.clusters).length === 0) {
    throw usageError(
      'no cluster was found on this host',
      "Give its data directory with -D, and run this as root or as the cluster's owner. For a cluster on another host, give --remote and -h.",
    );
  }
  return entriesOf(found, draft, options, invitedTo);
}

/** Policies go by labels, so the file gets all that the server knows of: they must outlast its database. */
function writeLabels(draft: AgentDraft, invite: OpenedInviteDto, given: Selector, log: Log): void {
  for (const cluster of Object.keys(draft.clusters)) {
    const own = draft.labelsOf(cluster);
    const isNewMember = cluster === invite.cluster && Object.keys(own).length === 0;
    draft.setLabels(cluster, { ...(isNewMember && invite.clusterLabels), ...given });

    for (const [name, value] of Object.entries(own)) {
      if (!Object.hasOwn(given, name) || given[name] === value) continue;
      log(
        'notice',
        `${cluster} has the invitation's label ${name}=${given[name]}, not ${name}=${value}`,
      );
    }
  }
}

function loginOf(url: string): string | undefined {
  return /\/\/(.*)@/s.exec(url)?.[1];
}

/** An agent runs as the owner of its clusters. */
async function ownerOf(entries: ReadonlyMap<string, Entry>, { path }: AgentDraft): Promise<Owner> {
  const [first, ...others] = await Promise.all(
    [...entries.values()].map((entry) => stat(entry['pgdata']!)),
  );
  if (others.every(({ uid }) => uid === first!.uid)) return first ?? stat(path);
  throw usageError(
    'the clusters of this host have several owners',
    'Each owner needs an agent: give -D, --agent and --config.',
  );
}

async function checkQueue(url: string): Promise<Finding> {
  try {
    await using _queue = await openQueueConnection(url);
    return { name: 'queue', status: 'ok', message: `${withoutSecrets(url)} answers` };
  } catch (error) {
    const { message, code, facts, hint } = explain(error);
    const fix = `${hint} Mend "queue" in the agent file; PGMUSTER_AGENT_QUEUE_URL tells the API how hosts reach it.`;
    return { name: 'queue', status: 'failed', message, code, facts, fix };
  }
}

function describe(
  { name, pgdata, hosts, backupPath, repository, findings }: JoinedCluster,
  mood: string,
): string {
  const heading = `${name}: ${pgdata ?? `on ${hosts}`}, with the repository ${backupPath} (${mood}${repository})`;
  return [heading, ...findings.map(describeFinding)].join('\n');
}
