import { once } from 'node:events';
import { open, readFile, readdir, readlink, stat, statfs } from 'node:fs/promises';
import { connect } from 'node:net';
import { resolve } from 'node:path';

import { hasErrno } from '#common/errors';
import { isProcessAlive } from '#common/processes';

import type { ProcessKind, ServerEvidence } from './presence.js';

/** A postmaster.pid as it was read. */
export interface PidFile {
  readonly pgdata: string;
  readonly pid: number;
  readonly lines: readonly string[];
  /** Its owner, who is the server's user. */
  readonly uid: number;
  readonly mtimeMs: number;
}

/** Linux gives the host's own process namespace this fixed number. */
const HOST_NAMESPACE = 'pid:[4026531836]';

/** The `statfs` types of NFS, CIFS, SMB2, CephFS, 9p, FUSE, GFS2, OCFS2, Lustre and GPFS. */
const NETWORK_FILE_SYSTEMS = [
  0x6969, 0xff534d42, 0xfe534d42, 0xc36400, 0x1021997, 0x65735546, 0x1161970, 0x7461636f, 0xbd00bd0,
  0x47504653,
];

/** A server counts up from its first choice of a memory key until it finds one that is free. */
const MAX_TAKEN_KEYS = 1000n;

const nothing = (): undefined => undefined;
const textOf = (path: string): Promise<string | undefined> => readFile(path, 'utf8').catch(nothing);

export async function gatherEvidence(file: PidFile): Promise<ServerEvidence> {
  const [, key, id] = /^\s*(\d+)\s+(\d+)\s*$/.exec(file.lines[6] ?? '') ?? [];
  const { ino } = await stat(file.pgdata, { bigint: true });
  // The first choice is the directory's inode number. PostgreSQL 12 derives it from the port.
  const firstKeys = [ino, BigInt(parseInt(file.lines[3] ?? '') || 0) * 1000n];
  const bootedAt = Number(/^btime (\d+)/m.exec((await textOf('/proc/stat')) ?? '')?.[1]);
  return {
    process: await kindOfProcess(file),
    workers: await findWorkers(file),
    memory: key === undefined ? 'unknown' : await findMemory(file, BigInt(key), id!),
    socket: await trySocket(file),
    isCopied:
      key !== undefined &&
      firstKeys.every((first) => BigInt.asUintN(32, BigInt(key) - first) > MAX_TAKEN_KEYS),
    isFromBeforeBoot: file.mtimeMs < bootedAt * 1000,
    isOnNetwork: NETWORK_FILE_SYSTEMS.includes((await statfs(file.pgdata)).type >>> 0),
  };
}

export async function kindOfProcess(file: PidFile, pid = file.pid): Promise<ProcessKind> {
  const self = await readlink('/proc/self').catch(nothing);
  if (self === undefined) return isProcessAlive(pid) ? 'opaque' : 'none';
  // A /proc that was mounted for another namespace numbers the processes otherwise than we do.
  return self === String(process.pid) ? kindInProc(file, pid) : 'other';
}

async function kindInProc({ pgdata, uid }: PidFile, pid: number): Promise<ProcessKind> {
  const status = await textOf(`/proc/${pid}/status`);
  if (status === undefined) {
    // A /proc with "hidepid" shows a user only its own processes.
    return !isProcessAlive(pid) ? 'none' : uid === process.getuid?.() ? 'other' : 'opaque';
  }
  if (!/^Name:.*post(gres|master)/.test(status) || /^State:\s+Z/m.test(status)) return 'other';

  // Another container may know the directory by another path.
  const workplace = await stat(`/proc/${pid}/cwd`, { bigint: true }).catch(nothing);
  if (!workplace) return Number(/^Uid:\s+(\d+)/m.exec(status)?.[1]) === uid ? 'opaque' : 'other';
  const { dev, ino } = await stat(pgdata, { bigint: true });
  return workplace.dev === dev && workplace.ino === ino ? 'server' : 'neighbour';
}

async function findWorkers(file: PidFile): Promise<ServerEvidence['workers']> {
  const names = await readdir('/proc').catch(nothing);
  // A system without /proc has no process namespaces either.
  if (!names) return 'none';

  let seesAll =
    (await readlink('/proc/self/ns/pid').catch(nothing)) === HOST_NAMESPACE &&
    [0, file.uid].includes(process.getuid!());
  for (const name of names.filter((entry) => /^\d+$/.test(entry))) {
    const kind = await kindInProc(file, Number(name));
    if (kind === 'server') return 'some';
    if (kind === 'opaque') seesAll = false;
  }
  return seesAll ? 'none' : 'unseen';
}

async function findMemory(
  file: PidFile,
  key: bigint,
  id: string,
): Promise<ServerEvidence['memory']> {
  const table = await textOf('/proc/sysvipc/shm');
  if (table === undefined) return 'unknown';
  const rows = table.split('\n').map((line) => line.trim().split(/\s+/));
  const row = rows.find((one) => one[0] === String(BigInt.asIntN(32, key)) && one[1] === id);
  if (!row) return 'absent';

  // The maker's id is as our namespace numbers it, and 0 if that has no number for it.
  const [maker, users] = [Number(row[4]), Number(row[6])];
  if (users === 0) return 'abandoned';
  const kind = maker === 0 ? 'none' : await kindOfProcess(file, maker);
  if (kind === 'neighbour') return "a neighbour's";
  return maker === file.pid && kind !== 'none' ? 'held' : 'attached';
}

async function trySocket({ pgdata, lines }: PidFile): Promise<ServerEvidence['socket']> {
  const [, , , port, directory] = lines;
  if (!directory) return 'absent';
  // A socket's path must be short, so it goes through a descriptor.
  await using folder = await open(resolve(pgdata, directory)).catch(nothing);
  if (!folder) return 'absent';
  const path = `/proc/self/fd/${folder.fd}/.s.PGSQL.${Number(port)}`;

  // Its lock file begins as postmaster.pid does: with the id, the directory and the start time.
  const lock = (await textOf(`${path}.lock`))?.split('\n');
  if (![0, 1, 2].every((i) => lock?.[i] === lines[i])) return 'absent';

  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return 'answers';
  } catch (error) {
    if (hasErrno(error, 'EAGAIN')) return 'answers';
    return hasErrno(error, 'ECONNREFUSED') ? 'refuses' : 'absent';
  } finally {
    socket.destroy();
  }
}
