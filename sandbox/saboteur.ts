/**
 * Loaded into a pgmuster process with --import, to spoil one of its calls that change a file or a
 * bucket. Calls are counted over all threads. It imports only from Node, so that a copy runs anywhere.
 */
import { subscribe } from 'node:diagnostics_channel';
import fs from 'node:fs';
import type { ClientRequest } from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import { getEnvironmentData, isMainThread, setEnvironmentData } from 'node:worker_threads';

export interface Sabotage {
  /**
   * "kill" is SIGKILL. "fail" is one EIO, and "fill" ENOSPC for every write from then on. "short"
   * has each later write take only half of its bytes, and say so. A spoilt write is half done.
   */
  readonly kind: 'kill' | 'fail' | 'fill' | 'short';
  /** Which call, from 1. */
  readonly nth: number;
  /** Only calls on paths that begin like this count. A kill also counts requests, as "http:/BUCKET/KEY". */
  readonly under: string;
  /** A regular expression for the paths that do not count all the same. */
  readonly except?: string;
}

interface Shared extends Sabotage {
  readonly calls: Int32Array;
}

type Call = (this: unknown, ...args: unknown[]) => unknown;

const NEEDS_ROOM = /^(open|write|append|copy|mkdir|symlink)/;

if (isMainThread && process.env.SABOTAGE) {
  const calls = new Int32Array(new SharedArrayBuffer(4));
  setEnvironmentData('sabotage', { ...(JSON.parse(process.env.SABOTAGE) as Sabotage), calls });
  delete process.env.SABOTAGE;
}

const plan = getEnvironmentData('sabotage') as Shared | undefined;
const say = fs.writeSync;
const pathOfDescriptor = new Map<unknown, string>();

/** What happens to this call, if anything. */
function fateOf(shared: Shared, name: string, path: string): string | null {
  const { kind, nth, under, except, calls } = shared;
  // To a kill, a sync and the call after it are the same place.
  if (!path.startsWith(under) || (kind === 'kill' && /^f?sync/.test(name))) return null;
  if (except !== undefined && new RegExp(except).test(path)) return null;
  const number = Atomics.add(calls, 0, 1) + 1;
  // Another thread's later call may kill the process before this one has spoken.
  if (number === nth || (kind === 'kill' && number > nth)) say(2, `sabotaged: ${name} ${path}\n`);

  if (number < nth || (kind === 'fail' && number > nth)) return null;
  if (kind === 'short') return /^write(Sync)?$/.test(name) ? kind : null;
  return kind !== 'fill' || NEEDS_ROOM.test(name) ? kind : null;
}

function strike(fate: string, syscall: string, path: string): never {
  if (fate === 'kill') {
    process.kill(process.pid, 'SIGKILL');
    // The signal may take a moment to reach this thread.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  }
  const code = fate === 'fill' ? 'ENOSPC' : 'EIO';
  throw Object.assign(new Error(`${code}: ${syscall} '${path}'`), { code, syscall, path });
}

function replace(owner: object, name: string, make: (original: Call) => Call): void {
  const methods = owner as Record<string, Call>;
  methods[name] = make(methods[name]!);
}

/** `pathOf` returns undefined for a call that changes nothing. */
function guard(
  owner: object,
  name: string,
  pathOf: (args: unknown[], self: unknown) => unknown,
): void {
  replace(
    owner,
    name,
    (original) =>
      function (...args) {
        const path = String(pathOf(args, this));
        const fate = fateOf(plan!, name, path);
        if (fate === null) return original.apply(this, args);

        const halved = halve(name, args);
        const start = halved && original.apply(this, halved);
        if (fate === 'short') return start ?? original.apply(this, args);
        if (name.endsWith('Sync')) return strike(fate, name, path);
        return Promise.resolve(start).then(() => strike(fate, name, path));
      },
  );
}

/** The arguments of a write of the first half. */
function halve(name: string, args: unknown[]): unknown[] | undefined {
  const at = ['write', 'writeSync'].indexOf(name);
  const data = args[at];
  if (!(data instanceof Uint8Array)) return undefined;

  const [offset = 0, length = data.length - offset, position] = args.slice(at + 1) as number[];
  return [...args.slice(0, at + 1), offset, Math.ceil(length / 2), position];
}

function creates([path, flags = 'r']: unknown[]): unknown {
  const isNew =
    typeof flags === 'number' ? flags & fs.constants.O_CREAT : /[wa]/.test(flags as string);
  return isNew ? path : undefined;
}

if (plan) {
  const probe = await fs.promises.open('/dev/null');
  const handles = Object.getPrototypeOf(probe) as object;
  await probe.close();

  replace(fs, 'openSync', (original) => (...args) => {
    const descriptor = original(...args);
    pathOfDescriptor.set(descriptor, String(args[0]));
    return descriptor;
  });
  replace(fs.promises, 'open', (original) => async (...args) => {
    const handle = (await original(...args)) as fs.promises.FileHandle;
    pathOfDescriptor.set(handle.fd, String(args[0]));
    return handle;
  });

  guard(fs, 'openSync', creates);
  guard(fs.promises, 'open', creates);
  for (const name of ['link', 'rename', 'symlink', 'copyFile']) {
    guard(fs.promises, name, ([, to]) => to);
  }
  const onFirstPath = [
    'mkdir',
    'unlink',
    'rm',
    'rmdir',
    'writeFile',
    'appendFile',
    'chmod',
    'chown',
  ];
  for (const name of onFirstPath) {
    guard(fs.promises, name, ([path]) => path);
  }
  for (const name of ['unlinkSync', 'rmdirSync']) guard(fs, name, ([path]) => path);
  for (const name of ['writeSync', 'ftruncateSync', 'fsyncSync']) {
    guard(fs, name, ([descriptor]) => pathOfDescriptor.get(descriptor));
  }
  for (const name of ['write', 'writeFile', 'appendFile', 'sync']) {
    guard(handles, name, (_, self) => pathOfDescriptor.get((self as fs.promises.FileHandle).fd));
  }
  syncBuiltinESMExports();
}

if (plan?.kind === 'kill') {
  subscribe('http.client.request.created', (message) => {
    const { method, path } = (message as { request: ClientRequest }).request;
    const isWrite = method !== 'GET' && method !== 'HEAD';
    if (isWrite && fateOf(plan, method, `http:${path}`)) strike('kill', method, path);
  });
}
