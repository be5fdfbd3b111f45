import { PG_NAMESPACE } from '#postgres/catalogs/system-rows';

import type { CarriedObject } from './carried-objects.js';
import { namedColumns, oidsIn, type NamedObject } from './catalog-objects.js';
import type { DumpedDefinitions } from './dumped-definitions.js';
import type { Encoded, EncodedSession } from './encoded-session.js';
import type { LoosePart, Placement } from './loose-parts.js';
import { ownershipOf } from './privileges.js';
import type { RelatedObject } from './related-objects.js';
import type { Sequence } from './sequences.js';

/** The tables and all that goes with them, under the names that they have once they are in place. */
export interface Original {
  readonly carried: readonly CarriedObject[];
  readonly shared: readonly Sequence[];
  readonly related: readonly RelatedObject[];
  readonly schemas: readonly OriginalSchema[];
  readonly looseParts: readonly LoosePart[];
  readonly placements: readonly Placement[];
  /** Unset without pg_dump. */
  readonly dump: DumpedDefinitions | undefined;
}

export interface OriginalSchema extends NamedObject {
  readonly name: Encoded;
  /** The statements that give it its owner, grants and comment. */
  readonly ownership: Encoded;
}

export function describeSchemas(
  source: EncodedSession,
  related: readonly RelatedObject[],
): Promise<OriginalSchema[]> {
  return source.query(
    `SELECT ${namedColumns('o.tableoid', 'o.oid')}, quote_ident(nspname) AS name,
       ${ownershipOf('pg_namespace', `'SCHEMA ' || quote_ident(nspname)`, 'nspowner', 'nspacl')} AS ownership
     FROM pg_namespace o WHERE oid = ANY ($1) ORDER BY o.oid`,
    [oidsIn(related, PG_NAMESPACE)],
  );
}
