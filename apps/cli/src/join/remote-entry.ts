/** The entry of a cluster that this host is to back up over its connection. */
import { PgmusterError } from '#common/errors';
import type { Log } from '#common/log';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { choosePrimary, chosen } from '#postgres/client/choose-server';
import { assertHostNames, splitHosts } from '#postgres/client/host-list';
import { identifyRemote, type RemoteServer } from '#postgres/client/remote-server';
import { survey } from '#postgres/client/survey';
import { findPrograms } from '#postgres/server/programs';
import { longName } from '#settings/lookup';
import type { Options } from '#settings/table';
import * as value from '#settings/values';
import { addressUnder } from '#storage/location';

import { usageError } from '../arguments.js';
import { promptForPassword } from '../password-prompt.js';
import type { AgentDraft, Entry } from './agent-draft.js';
import { ask } from './questions.js';

const TYPED = [
  'backupPath',
  'host',
  'port',
  'username',
  'sqlUsername',
  'dbname',
  'slot',
  'pgBin',
  'passphraseFile',
] as const;

/** These are about a data directory on this host. */
const LOCAL = ['pgdata', 'arclogPath', 'pgconfPath', 'patroniUrl', 'configure'] as const;

export function isRemote(entry: Entry | undefined): boolean {
  return value.boolean.parse(entry?.['remote'] ?? '') === true;
}

/** As a map of that one cluster. An option goes before the agent file. */
export async function remoteEntryOf(
  draft: AgentDraft,
  options: Options,
  log: Log,
): Promise<Map<string, Entry>> {
  const local = LOCAL.find((key) => options[key] !== undefined);
  if (local) {
    throw usageError(
      `--${longName(local)} does not go with --remote`,
      "A backup host changes nothing on the cluster's host, and reads no file there.",
    );
  }
  const name =
    options.clusterName ??
    (await ask("the cluster's name", value.name, { hint: 'Give --cluster-name.' }));
  const before = draft.clusters[name];
  if (before?.['pgdata']) {
    throw usageError(
      `"${draft.path}" has "${name}" with a data directory`,
      'Give another name with --cluster-name, or take that entry out first.',
    );
  }

  const entry: Record<string, string | undefined> = {
    ...Object.fromEntries(
      Object.entries(before ?? {}).filter(([, one]) => typeof one === 'string'),
    ),
    ...Object.fromEntries(
      TYPED.flatMap((key) => (options[key] ? [[key, String(options[key])]] : [])),
    ),
  };
  entry['remote'] = 'true';
  entry['host'] ??= await ask(`the hosts of "${name}"`, value.text, { hint: 'Give -h.' });
  entry['username'] ??= await ask('the role for replication', value.text, { hint: 'Give -U.' });
  entry['backupPath'] ??= await askRepository(name, draft, options);
  entry['passphraseFile'] ??= process.env.PGMUSTER_PASSPHRASE_FILE || undefined;
  // The agent will not have this shell's variables.
  entry['port'] ??= process.env.PGPORT || undefined;
  entry['sslmode'] ??= process.env.PGSSLMODE || undefined;

  // A new password replaces the file's, which is saved only once the server has taken it.
  const kept = before?.['username'] === entry['username'] ? before?.['password'] : undefined;
  entry['password'] = process.env.PGPASSWORD || kept;
  if (entry['sqlUsername'] !== undefined) {
    const isSame = before?.['sqlUsername'] === entry['sqlUsername'];
    entry['sqlPassword'] =
      process.env.PGMUSTER_SQL_PASSWORD ||
      (isSame ? before['sqlPassword'] : await askPassword(entry['sqlUsername'], options, log));
  }

  let typed: Promise<string> | undefined;
  const prompt = async (): Promise<string> =>
    (await askPassword(entry['username']!, options, log)) ?? '';
  const servers = serversIn(entry).map((one) => ({
    ...one,
    askPassword: () => (typed ??= prompt()),
  }));
  const { majorVersion } = await identifyAny(servers, log, () => typed);
  entry['password'] ||= (await typed) || undefined;

  const programs = await findPrograms(majorVersion);
  if (programs?.majorVersion === majorVersion) entry['pgBin'] ??= programs.pgBin;
  return new Map([[name, entry]]);
}

/** Undefined without a terminal, and for an empty answer, which leaves it to the password file. */
async function askPassword(role: string, options: Options, log: Log): Promise<string | undefined> {
  if (!process.stdin.isTTY || options.noPassword) return undefined;
  log('info', `the password of "${role}" goes only into the agent file on this host`);
  return (await promptForPassword()) || undefined;
}

/** A further cluster's repository goes beside an earlier one that lies under its cluster's name. */
function askRepository(
  name: string,
  draft: AgentDraft,
  options: Options,
): Promise<string> | string {
  if (options.backupRoot !== undefined) return addressUnder(options.backupRoot, name);
  const beside = Object.entries(draft.clusters).flatMap(([other, { backupPath = '' }]) => {
    const [, root, last, query] = /^([^?]*\/)([^/?]+)(\?.*)?$/.exec(backupPath) ?? [];
    return last === other ? [`${root}${name}${query ?? ''}`] : [];
  });
  return ask(`the repository for "${name}"`, value.repository, {
    fallback: beside.at(-1),
    hint: 'Give a directory, s3://BUCKET/PREFIX or azure://CONTAINER/PREFIX with -B, or with --backup-root the place for all clusters.',
  });
}

export function serversIn(entry: Entry): ConnectionSettings[] {
  const { host, username, password, dbname, sslmode } = entry;
  const port = entry['port'] === undefined ? undefined : value.ports.parse(entry['port']);
  if (entry['port'] !== undefined && port === undefined) {
    throw usageError(`"${entry['port']}" is no port`, `Give -p as ${value.ports.expected}.`);
  }
  const places = splitHosts({ host, port });
  assertHostNames(places);
  return places.map((at) => ({ ...at, username, password, dbname, sslmode }));
}

/**
 * The first server that lets the role in. They are tried in turn, and again after a prompt, since a
 * server does not wait long for its password.
 */
async function identifyAny(
  servers: readonly ConnectionSettings[],
  log: Log,
  prompted: () => Promise<string> | undefined,
): Promise<RemoteServer> {
  let refusal: unknown;
  for (const server of servers) {
    const patient = {
      ...server,
      variables: { PGCONNECT_TIMEOUT: process.env.PGCONNECT_TIMEOUT ?? '10' },
    };
    const hadPrompt = prompted() !== undefined;
    try {
      return await identifyRemote(patient, log).catch(async (error: unknown) => {
        if (hadPrompt || !(await prompted())) throw error;
        return identifyRemote(patient, log);
      });
    } catch (error) {
      if (!(error instanceof PgmusterError) || error.code === 'INTERRUPTED') throw error;
      // What a running server has said is of more use than that another is down.
      if (refusal === undefined || !hasSystemCause(error)) refusal = error;
    }
  }
  throw refusal;
}

function hasSystemCause({ cause }: PgmusterError): boolean {
  return cause instanceof Error && 'syscall' in cause;
}

/** The server that stands for the entry's cluster: its only one, or the primary of its list. */
export async function identifyEntry(
  entry: Entry,
  systemIdentifier: bigint | undefined,
  log: Log,
): Promise<RemoteServer> {
  return identifyRemote(await serverAmong(serversIn(entry), systemIdentifier, log), log);
}

export async function serverAmong(
  servers: readonly ConnectionSettings[],
  systemIdentifier: bigint | undefined,
  log: Log,
): Promise<ConnectionSettings> {
  if (servers.length === 1) return servers[0]!;
  const answers = await survey(servers, 'replication', log);
  return chosen(choosePrimary(answers, systemIdentifier)).connection;
}
