import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { open, readFile, stat } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { text as textOf } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError, messageOf } from '#common/errors';
import { handOverTo, ifExists, type Owner } from '#common/files';
import { giveWay } from '#common/priority';
import { isProcessAlive } from '#common/processes';
import { KIB, MINUTE } from '#common/units';

import { quoteShellWord } from '../conf/conf-file.js';
import { assertNoServer, clearStalePidFile, findServer, runningPostmaster } from './postmaster.js';

export interface ServerLocation {
  /** The folder with pg_ctl; PATH is searched when unset. */
  readonly pgBin: string | undefined;
  readonly pgdata: string;
  /** Shell commands in place of pg_ctl, for a server that systemd or Patroni runs. */
  readonly startCommand?: string;
  readonly stopCommand?: string;
  /** For pg_ctl's command line, where they go before any file. */
  readonly settings?: Readonly<Record<string, string>>;
  /** The environment that pg_ctl starts the server in, if not this process's. */
  readonly environment?: NodeJS.ProcessEnv;
  /** pg_ctl starts it at a low priority. */
  readonly givesWay?: boolean;
}

/** How long a command's server may take to appear, or to go. */
const COMMAND_PATIENCE = 10 * MINUTE;

/**
 * Ctrl-C goes to the whole process group. There it would end "pg_ctl stop" while the server is still
 * going down, and "pg_ctl start" would pass it on to the server as an order to shut down.
 */
const APART_FROM_TERMINAL = { detached: true } as const;

export async function postgresUser(): Promise<Owner | undefined> {
  const users = (await ifExists(readFile('/etc/passwd', 'utf8'))) ?? '';
  const [, uid, gid] = /^postgres:[^:]*:(\d+):(\d+):/m.exec(users) ?? [];
  return uid === undefined ? undefined : { uid: Number(uid), gid: Number(gid) };
}

/** Runs one of PostgreSQL's programs. They refuse root, which runs them as `owner`. */
export async function runProgram(
  program: string,
  args: readonly string[],
  options: { owner: Owner | undefined; env?: NodeJS.ProcessEnv; input?: string },
): Promise<string> {
  const env = { ...process.env, ...options.env };
  try {
    const child = spawn(program, args, { ...options.owner, ...APART_FROM_TERMINAL, env, cwd: '/' });
    child.stdin.on('error', () => {}).end(options.input);
    const [[exitCode], stdout, stderr] = await Promise.all([
      once(child, 'exit') as Promise<[number | null]>,
      textOf(child.stdout),
      textOf(child.stderr),
    ]);
    if (exitCode !== 0) {
      throw new Error(`Command failed: ${[program, ...args].join(' ')}\n${stderr}`);
    }
    return stdout;
  } catch (error) {
    throw new PgmusterError('SERVER_CONTROL_FAILED', messageOf(error).trim(), {
      facts: { program },
      hint: "Check that PostgreSQL's programs are at that path and that the cluster's owner can run them.",
    });
  }
}

function pgCtlOf({ pgBin }: ServerLocation): string {
  return pgBin === undefined ? 'pg_ctl' : join(pgBin, 'pg_ctl');
}

/** Fails unless pg_ctl can be run, and is of the cluster's major version. */
export async function assertPgCtlVersion(server: ServerLocation, needed: number): Promise<void> {
  const owner = handOverTo(await ifExists(stat(server.pgdata)));
  const output = await runProgram(pgCtlOf(server), ['--version'], { owner });
  const found = Number(/\) (\d+)/.exec(output)?.[1]);
  if (found === needed) return;

  throw new PgmusterError(
    'SERVER_CONTROL_FAILED',
    `pg_ctl is of PostgreSQL ${found}, and the cluster of ${needed}`,
    {
      facts: { pgBin: server.pgBin },
      hint: "Name the right version's programs with --pg-bin.",
    },
  );
}

/**
 * Waits for the exit code of a program that starts or stops a server. After `signal` it is killed only
 * once its work `shows`, or a minute later: whoever cleans up must not be surprised by the server.
 */
async function exitOf(
  child: ChildProcess,
  signal: AbortSignal | undefined,
  shows: () => Promise<boolean>,
): Promise<number | null> {
  try {
    return ((await once(child, 'exit', { signal })) as [number | null])[0];
  } catch (error) {
    const end = Date.now() + MINUTE;
    const runs = (): boolean => child.exitCode === null && child.signalCode === null;
    while (signal?.aborted && runs() && Date.now() < end && !(await shows().catch(() => false))) {
      await sleep(50);
    }
    child.kill();
    throw error;
  }
}

async function hasServer({ pgdata }: ServerLocation): Promise<boolean> {
  return (await runningPostmaster(pgdata)) !== undefined;
}

async function isGoingDown({ pgdata }: ServerLocation): Promise<boolean> {
  const postmaster = await runningPostmaster(pgdata);
  return !postmaster || postmaster.status === 'stopping';
}

/** Runs the operator's command, and waits until a server runs or none does. No error quotes it. */
async function control(
  server: ServerLocation,
  name: 'startCommand' | 'stopCommand',
  signal?: AbortSignal,
): Promise<void> {
  const failed = (problem: string, output?: string): PgmusterError =>
    new PgmusterError('SERVER_CONTROL_FAILED', `${name} ${problem}`, {
      facts: { pgdata: server.pgdata, output },
      hint: "Try the command of the agent file by hand, as the agent's user.",
    });

  signal?.throwIfAborted();
  const env = { ...process.env, PGDATA: server.pgdata };
  const child = spawn('sh', ['-c', server[name]!], {
    cwd: '/',
    env,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let output = '';
  child.stderr.on('data', (text) => (output = (output + String(text)).slice(-KIB)));
  // A server that it starts may keep the pipe open.
  (child.stderr as Socket).unref();
  const shows = name === 'startCommand' ? hasServer : isGoingDown;
  const exitCode = await exitOf(child, signal, () => shows(server));
  if (exitCode !== 0) {
    await sleep(50);
    throw failed(`exited with ${exitCode}`, output.trim());
  }

  const runs = (): Promise<boolean> => hasServer(server).catch(() => true);
  for (
    const deadline = Date.now() + COMMAND_PATIENCE;
    (await runs()) !== (name === 'startCommand');
  ) {
    if (Date.now() > deadline) throw failed('has had no effect on the server');
    await sleep(50, undefined, { signal });
  }
}

/** Starts a server with its output in `logFile`, and waits until it accepts connections. */
export async function startServer(
  server: ServerLocation,
  options: { logFile: string; port?: number; configFile?: string; signal?: AbortSignal },
): Promise<void> {
  await clearStalePidFile(server.pgdata);
  if (server.startCommand !== undefined) return control(server, 'startCommand', options.signal);

  const owner = handOverTo(await stat(server.pgdata));
  await using log = await open(options.logFile, 'a', 0o600);
  if (owner) await log.chown(owner.uid, owner.gid);

  // pg_ctl puts -D and -l into a shell command, so paths go by environment and descriptor.
  const { port, configFile } = options;
  const settings = {
    ...server.settings,
    ...(configFile !== undefined && { config_file: configFile }),
  };
  const own = [
    ...(port === undefined ? [] : ['-o', `-p ${port}`]),
    ...Object.entries(settings).flatMap(([name, value]) => [
      '-o',
      `-c ${quoteShellWord(`${name}=${value}`)}`,
    ]),
  ];
  options.signal?.throwIfAborted();
  const child = spawn(pgCtlOf(server), ['start', '--wait', '--silent', '-t', '604800', ...own], {
    ...owner,
    ...APART_FROM_TERMINAL,
    cwd: '/',
    env: { ...(server.environment ?? process.env), PGDATA: server.pgdata },
    stdio: ['ignore', log.fd, log.fd],
  });

  if (server.givesWay && child.pid) giveWay(child.pid);

  if ((await exitOf(child, options.signal, () => hasServer(server))) !== 0) {
    throw new PgmusterError('SERVER_CONTROL_FAILED', 'the server did not start', {
      facts: { pgdata: server.pgdata, log: await logTail(options.logFile) },
      hint: `The reason is in the server's log, "${options.logFile}".`,
    });
  }
}

/** Stops the server if it runs, and waits until its process is gone. Throws if it is out of reach. */
export async function stopServer(
  server: ServerLocation,
  mode: 'fast' | 'immediate' = 'fast',
  signal?: AbortSignal,
): Promise<void> {
  // Even with no server: its supervisor might start one in the middle of the restore.
  if (server.stopCommand !== undefined) return control(server, 'stopCommand', signal);

  // pg_ctl signals whichever process has the id in postmaster.pid.
  const postmaster = await findServer(server.pgdata);
  if (postmaster?.presence !== 'here') {
    // The children of a server that has just been killed need a moment to notice.
    for (let i = 0; i < 30 && (await runningPostmaster(server.pgdata)); i++) await sleep(100);
    return assertNoServer(server.pgdata);
  }

  await runProgram(pgCtlOf(server), ['stop', '--wait', '-t', '3600', '-m', mode], {
    owner: handOverTo(await stat(server.pgdata)),
    env: { PGDATA: server.pgdata },
  });
  // pg_ctl returns when postmaster.pid is removed, a moment before the process ends.
  for (let i = 0; i < 500 && isProcessAlive(postmaster.pid); i++) await sleep(10);
}

/** The last lines of a server's log. */
export async function logTail(path: string, lines = 8): Promise<string> {
  await using handle = await ifExists(open(path, 'r'));
  if (!handle) return '';

  const position = Math.max(0, (await handle.stat()).size - 16 * KIB);
  const { buffer, bytesRead } = await handle.read({ buffer: Buffer.alloc(16 * KIB), position });
  return buffer.toString('utf8', 0, bytesRead).trimEnd().split('\n').slice(-lines).join('\n');
}
