import { FIRST_USER_OID, PG_NAMESPACE } from '#postgres/catalogs/system-rows';
import type { Session } from '#postgres/client/session';

import { keyOf, type ObjectName } from './definition.js';

/** The users' objects in some catalogs of a database, at one moment. The schema public counts as theirs. */
export class ObjectList {
  private readonly keys: ReadonlyMap<string, string>;

  constructor(readonly names: ReadonlyMap<string, ObjectName>) {
    this.keys = new Map(names.entries().map(([key, name]) => [spell(name), key]));
  }

  static async read(session: Session, catalogs: Iterable<number>): Promise<ObjectList> {
    const tables = await session.query<{ catalog: number; name: string }>(
      'SELECT oid AS catalog, oid::regclass::text AS name FROM pg_class WHERE oid = ANY ($1)',
      [[...catalogs]],
    );
    const names = new Map<string, ObjectName>();
    for (const { catalog, name } of tables) {
      const rows = await session.query<{ oid: number; type: string; identity: string }>(
        `SELECT o.oid, type, identity FROM ${name} o, pg_identify_object($1, o.oid, 0)
         WHERE (o.oid >= $2 OR $3) AND identity IS NOT NULL`,
        [catalog, FIRST_USER_OID, catalog === PG_NAMESPACE],
      );
      for (const { oid, type, identity } of rows) {
        names.set(keyOf(catalog, oid), { catalog, type, identity });
      }
    }
    return new ObjectList(names);
  }

  get catalogs(): Set<number> {
    return new Set(this.names.values().map(({ catalog }) => catalog));
  }

  /** The key of the object that has this name here. */
  keyNamed(name: ObjectName): string | undefined {
    return this.keys.get(spell(name));
  }
}

/** A table, a view and an index cannot share a name, so the type is no part of it. */
function spell({ catalog, identity }: ObjectName): string {
  return `${catalog} ${identity}`;
}
