import type { BackupRecord } from '../backup-record.js';

export const SEGMENT = 1 << 20;

export function lsnOf(segment: number) {
  return BigInt(segment) * BigInt(SEGMENT);
}

/** A validated FULL that took no time, with whatever `fields` change. */
export function record(id: string, at: number, fields: Partial<BackupRecord> = {}): BackupRecord {
  return {
    id,
    revision: 1,
    mode: 'full',
    status: 'OK',
    parentId: null,
    startedAt: at,
    endedAt: at,
    combined: null,
    wal: { timeline: 1, start: BigInt(at), stop: BigInt(at + 1) },
    content:
      fields.mode === 'archive'
        ? null
        : {
            manifest: { name: 'manifest', size: 0, checksum: '0'.repeat(16) },
            checkpointAt: at,
            dataChecksums: false,
            source: { host: 'h', pgdata: '/d', uid: 0, gid: 0, mode: 0o700 },
            tablespaces: [],
            configFile: null,
            damage: null,
          },
    recovery: null,
    logs: null,
    compressed: true,
    fullOnError: false,
    sizes: { cluster: 0, readData: 0, readWal: 0, stored: 0 },
    problem: null,
    pin: null,
    requestId: null,
    reservedUntil: null,
    statusBeforeDeletion: null,
    ...fields,
  };
}
