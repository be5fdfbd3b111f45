/** The system catalogs that are read without a server, by their OIDs. */
export const PG_CLASS = 1259;
export const PG_AUTHID = 1260;
export const PG_DATABASE = 1262;
export const PG_ATTRDEF = 2604;
export const PG_DEPEND = 2608;
export const PG_INDEX = 2610;
export const PG_INHERITS = 2611;
export const PG_NAMESPACE = 2615;

/** What initdb has made has a lower OID. */
export const FIRST_USER_OID = 16_384;

/** The offsets of the columns by which rows are looked up. */
export const COLUMNS = {
  oid: 0,
  namespace: 68,
  filenode: 88,
  child: 0,
  parent: 4,
  indexed: 4,
  dependent: 4,
  referenced: 16,
} as const;

export interface ClassRow {
  readonly oid: number;
  readonly name: Buffer;
  readonly namespace: number;
  /** 0 for a relation without files, and for one whose files pg_filenode.map names. */
  readonly filenode: number;
  readonly tablespace: number;
  readonly toast: number;
  /** p, u or t: permanent, unlogged or temporary. */
  readonly persistence: string;
  /** r for a table, p for a partitioned one, S for a sequence, and so on. */
  readonly kind: string;
  readonly isPartition: boolean;
}

/** No row of pg_class is shorter. */
export const CLASS_ROW_SIZE = 136;

/** In the database's encoding. Each catalog with names has them after the OID. */
export function nameOf(row: Buffer): Buffer {
  const name = row.subarray(4, 68);
  return name.subarray(0, Math.max(0, name.indexOf(0)));
}

export function classRow(row: Buffer, majorVersion: number): ClassRow {
  // PostgreSQL 18 has added relallfrozen.
  const toastAt = majorVersion >= 18 ? 112 : 108;
  return {
    oid: row.readUInt32LE(COLUMNS.oid),
    name: nameOf(row),
    namespace: row.readUInt32LE(COLUMNS.namespace),
    filenode: row.readUInt32LE(COLUMNS.filenode),
    tablespace: row.readUInt32LE(92),
    toast: row.readUInt32LE(toastAt),
    persistence: String.fromCharCode(row.readUInt8(toastAt + 6)),
    kind: String.fromCharCode(row.readUInt8(toastAt + 7)),
    isPartition: row.readUInt8(toastAt + 19) === 1,
  };
}

export function isTable({ oid, kind, persistence }: ClassRow): boolean {
  return oid >= FIRST_USER_OID && (kind === 'r' || kind === 'p') && persistence !== 't';
}

export function encodingOf(databaseRow: Buffer): number {
  return databaseRow.readUInt32LE(72);
}

export function isSuperuserWithLogin(roleRow: Buffer): boolean {
  return roleRow[68] === 1 && roleRow[72] === 1;
}

export interface Dependency {
  readonly catalog: number;
  readonly object: number;
  readonly referencedCatalog: number;
  readonly referenced: number;
}

export function dependency(row: Buffer): Dependency {
  return {
    catalog: row.readUInt32LE(0),
    object: row.readUInt32LE(COLUMNS.dependent),
    referencedCatalog: row.readUInt32LE(12),
    referenced: row.readUInt32LE(COLUMNS.referenced),
  };
}

/** A pg_filenode.map: the filenodes of the catalogs that pg_class cannot name, by their OIDs. */
export function parseRelationMap(bytes: Buffer): Map<number, number> {
  const count = bytes.length < 8 ? 0 : Math.min(bytes.readUInt32LE(4), (bytes.length - 8) >> 3);
  return new Map(
    Array.from({ length: count }, (_, i) => [
      bytes.readUInt32LE(8 + 8 * i),
      bytes.readUInt32LE(12 + 8 * i),
    ]),
  );
}
