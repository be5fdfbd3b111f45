import { randomBytes } from 'node:crypto';
import { appendFile, chmod, readFile, rename, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';

import pg from 'pg';
import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { ifExists, makeDirectory, replaceFile, type Owner } from '#common/files';
import { freePort } from '#common/ports';
import { isProcessAlive, startTicksOf } from '#common/processes';
import { embeddedOwner } from '#postgres/server/embedded';
import { runProgram, startServer, stopServer } from '#postgres/server/pg-ctl';
import { clearStalePidFile, runningPostmaster } from '#postgres/server/postmaster';

import { databasePrograms } from './database-programs.js';

const OWNER_ROLE = 'pgmuster';
const QUEUE_ROLE = 'pgmuster_queue';

const StateSchema = v.object({
  port: v.number(),
  ownerPassword: v.pipe(v.string(), v.hexadecimal()),
  queuePassword: v.pipe(v.string(), v.hexadecimal()),
  /** The API process that runs it. */
  pid: v.number(),
  startTicks: v.nullable(v.string()),
});

type State = v.InferOutput<typeof StateSchema>;

/** What the agents of the embedded queue have in their files. */
export type QueueLogin = Pick<State, 'port' | 'queuePassword'>;

export interface EmbeddedDatabase extends AsyncDisposable {
  readonly url: string;
  readonly queueLogin: QueueLogin;
  /** Makes room for the queue in it, and returns a URL whose role reaches the queue and nothing else. */
  openQueue(): Promise<string>;
}

/**
 * Runs a PostgreSQL of the API's own under `home`, on loopback, with generated passwords. `inherited`
 * is a lost server's login, which this one keeps from now on.
 */
export async function startEmbeddedDatabase(
  home: string,
  inherited?: QueueLogin,
): Promise<EmbeddedDatabase> {
  const owner = await embeddedOwner();
  if (owner) await chmod(home, (await stat(home)).mode | 0o011);

  const earlier = await readState(home);
  const pgdata = join(home, 'database', 'data');
  const server = { pgBin: await databasePrograms(pgdata, owner, home), pgdata };
  // An API that was killed leaves its database running.
  if (await runningPostmaster(pgdata)) await stopServer(server);
  // A container that was killed leaves no sign of it, and the API must come up by itself.
  await clearStalePidFile(pgdata, ['gone', 'unknown']);

  const login = inherited ?? earlier;
  const state: State = {
    port: await freePort(login?.port),
    ownerPassword: earlier?.ownerPassword ?? randomBytes(24).toString('hex'),
    queuePassword: login?.queuePassword ?? randomBytes(24).toString('hex'),
    pid: process.pid,
    startTicks: startTicksOf(process.pid),
  };
  await replaceFile(join(home, 'database.json'), JSON.stringify(state));

  if (!(await ifExists(stat(server.pgdata)))) await initialize(home, server.pgBin, owner, state);
  await startServer(server, { logFile: join(home, 'database.log'), port: state.port });

  const address = `127.0.0.1:${state.port}`;
  const url = `postgres://${OWNER_ROLE}:${state.ownerPassword}@${address}/postgres`;
  return {
    url,
    queueLogin: { port: state.port, queuePassword: state.queuePassword },
    async openQueue() {
      await createQueueDatabase(url, state.queuePassword);
      return `postgres://${QUEUE_ROLE}:${state.queuePassword}@${address}/queue`;
    },
    [Symbol.asyncDispose]: () => stopServer(server),
  };
}

async function readState(home: string): Promise<State | undefined> {
  const path = join(home, 'database.json');
  const text = await ifExists(readFile(path, 'utf8'));
  if (text === undefined) return undefined;

  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), StateSchema), text);
  if (!parsed.success) {
    throw new PgmusterError('INVALID_SETTINGS', `"${path}" is damaged`, {
      facts: { path },
      hint: 'Remove it and the "database" folder beside it. The history is lost; the backups are not.',
    });
  }

  const { pid, startTicks } = parsed.output;
  if (pid !== process.pid && isProcessAlive(pid, startTicks)) {
    throw new PgmusterError('LOCKED', `another pgmuster server is using "${home}"`, {
      facts: { home, pid },
      hint: 'Stop it, or give this one a PGMUSTER_HOME of its own.',
    });
  }
  return parsed.output;
}

/** Under another name first, so that an interrupted initdb is never taken for a database. */
async function initialize(
  home: string,
  pgBin: string,
  owner: Owner | undefined,
  state: State,
): Promise<void> {
  const folder = join(home, 'database');
  const fresh = join(folder, 'new');
  const passwordFile = join(folder, 'password');
  await rm(folder, { recursive: true, force: true });
  await makeDirectory(folder, 0o700, owner);

  await runProgram('test', ['-w', folder], { owner }).catch(() => {
    throw new PgmusterError('PERMISSION_DENIED', `the database's user cannot enter "${home}"`, {
      facts: { home, uid: owner?.uid },
      hint: 'PostgreSQL does not run as root. Set PGMUSTER_HOME to a place that other users can pass through to.',
    });
  });

  await replaceFile(passwordFile, state.ownerPassword, { owner });
  const options = [
    '--auth=scram-sha-256',
    `--pwfile=${passwordFile}`,
    '--encoding=UTF8',
    '--locale=C',
  ];
  await runProgram(join(pgBin, 'initdb'), ['-D', fresh, '-U', OWNER_ROLE, ...options], { owner });
  await rm(passwordFile);

  const settings = [
    "listen_addresses = '127.0.0.1'",
    "unix_socket_directories = ''",
    'max_connections = 200',
  ];
  await appendFile(join(fresh, 'postgresql.conf'), `${settings.join('\n')}\n`);
  await rename(fresh, join(folder, 'data'));
}

/** BullMQ creates objects as it goes, so the agents' role owns a database and may enter no other. */
async function createQueueDatabase(url: string, password: string): Promise<void> {
  const client = new pg.Client({ connectionString: url });
  await client.connect();
  try {
    const exists = async (query: string): Promise<boolean> =>
      (await client.query(query)).rows.length > 0;
    await client.query('REVOKE ALL ON DATABASE postgres, template1 FROM PUBLIC');
    if (!(await exists(`SELECT FROM pg_roles WHERE rolname = '${QUEUE_ROLE}'`))) {
      await client.query(`CREATE ROLE ${QUEUE_ROLE} LOGIN`);
    }
    await client.query(`ALTER ROLE ${QUEUE_ROLE} PASSWORD ${pg.escapeLiteral(password)}`);
    if (!(await exists(`SELECT FROM pg_database WHERE datname = 'queue'`))) {
      await client.query(`CREATE DATABASE queue OWNER ${QUEUE_ROLE}`);
    }
  } finally {
    await client.end();
  }
}
