import { fieldOffset, parseControlFile } from './control-file.js';
import { formatLsn } from '../wal/lsn.js';
import { segmentName, segmentNumberOf } from '../wal/wal-name.js';

const WAL_LEVELS = ['minimal', 'replica', 'logical'];

/** The fields of pg_control under pg_controldata's labels and in its order. */
export function describeControlFile(bytes: Buffer, path: string): Record<string, string> {
  const control = parseControlFile(bytes, path);
  const { majorVersion, checkpointTimeline, redo, walSegmentSize } = control;

  const place = (at: number): number => fieldOffset(majorVersion, at);
  const number = (at: number): string => String(bytes.readUInt32LE(place(at)));
  const lsn = (at: number): string => {
    const [high, low] = formatLsn(bytes.readBigUInt64LE(place(at))).split('/');
    return `${high}/${low!.padStart(majorVersion >= 19 ? 8 : 1, '0')}`;
  };
  const time = (at: number): string => formatCTime(Number(bytes.readBigInt64LE(place(at))));
  const flag = (at: number, yes = 'on', no = 'off'): string => (bytes[place(at)] ? yes : no);
  const passing = (at: number): string => flag(at, 'by value', 'by reference');
  const nonce = place(majorVersion >= 18 ? 257 : 256);
  const latest = "Latest checkpoint's";

  return {
    'pg_control version number': number(8),
    'Catalog version number': number(12),
    'Database system identifier': String(control.systemIdentifier),
    // initdb puts the seconds of its clock into the identifier's high half.
    'Database cluster created': formatCTime(Number(control.systemIdentifier >> 32n)),
    'Database cluster state': control.state,
    'pg_control last modified': time(24),
    'Latest checkpoint location': lsn(32),
    [`${latest} REDO location`]: lsn(40),
    [`${latest} REDO WAL file`]: segmentName(
      { timeline: checkpointTimeline, number: segmentNumberOf(redo, walSegmentSize) },
      walSegmentSize,
    ),
    [`${latest} TimeLineID`]: number(48),
    [`${latest} PrevTimeLineID`]: number(52),
    [`${latest} full_page_writes`]: flag(56),
    [`${latest} NextXID`]: `${number(68)}:${number(64)}`,
    [`${latest} NextOID`]: number(72),
    [`${latest} NextMultiXactId`]: number(76),
    [`${latest} NextMultiOffset`]:
      majorVersion >= 19 ? String(bytes.readBigUInt64LE(88)) : number(80),
    [`${latest} oldestXID`]: number(84),
    [`${latest} oldestXID's DB`]: number(88),
    [`${latest} oldestActiveXID`]: number(120),
    [`${latest} oldestMultiXid`]: number(92),
    [`${latest} oldestMulti's DB`]: number(96),
    [`${latest} oldestCommitTsXid`]: number(112),
    [`${latest} newestCommitTsXid`]: number(116),
    'Time of latest checkpoint': time(104),
    'Fake LSN counter for unlogged rels': lsn(128),
    'Minimum recovery ending location': lsn(136),
    "Min recovery ending loc's timeline": number(144),
    'Backup start location': lsn(152),
    'Backup end location': lsn(160),
    'End-of-backup record required': flag(168, 'yes', 'no'),
    'wal_level setting': WAL_LEVELS[bytes.readUInt32LE(place(172))] ?? 'unrecognized wal_level',
    'wal_log_hints setting': flag(176),
    'max_connections setting': number(180),
    'max_worker_processes setting': number(184),
    'max_wal_senders setting': number(188),
    'max_prepared_xacts setting': number(192),
    'max_locks_per_xact setting': number(196),
    'track_commit_timestamp setting': flag(200),
    'Maximum data alignment': number(204),
    'Database block size': number(216),
    'Blocks per segment of large relation': number(220),
    ...(majorVersion >= 19 && { 'Pages per SLRU segment': String(bytes.readUInt32LE(232)) }),
    'WAL block size': number(224),
    'Bytes per WAL segment': number(228),
    'Maximum length of identifiers': number(232),
    'Maximum columns in an index': number(236),
    'Maximum size of a TOAST chunk': number(240),
    'Size of a large-object chunk': number(244),
    'Date/time type storage': '64-bit integers',
    ...(majorVersion === 12 && { 'Float4 argument passing': passing(248) }),
    'Float8 argument passing': passing(majorVersion === 12 ? 249 : 248),
    'Data page checksum version': number(252),
    ...(majorVersion >= 18 && { 'Default char data signedness': flag(256, 'signed', 'unsigned') }),
    'Mock authentication nonce': bytes.toString('hex', nonce, nonce + 32),
  };
}

/** Local time as C prints it: "Wed Mar  4 15:30:00 2026". */
function formatCTime(seconds: number): string {
  const [weekday, month, day, year, clock] = new Date(seconds * 1000).toString().split(' ');
  return `${weekday} ${month} ${String(Number(day)).padStart(2)} ${clock} ${year}`;
}
