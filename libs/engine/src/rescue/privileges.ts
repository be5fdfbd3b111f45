import type { Encoded } from './encoded-session.js';

/**
 * A PL/pgSQL block that takes back what default privileges have granted on new objects.
 * `addresses` are the rows of a VALUES list. Everyone may use a function or a type to begin with.
 */
export function closingBlock(addresses: Encoded): Encoded {
  return `DECLARE statement text;
BEGIN
  FOR statement IN
    SELECT DISTINCT format('REVOKE ALL ON %s %s FROM %s', word, (pg_identify_object(classid, objid, 0)).identity, ${roleName('grantee')})
    FROM (VALUES ${addresses}) AS given (a, b, c), pg_get_object_address(a, b::text[], c::text[]),
      LATERAL (SELECT 'TABLE', relacl, relowner FROM pg_class WHERE tableoid = classid AND oid = objid
        UNION ALL SELECT 'SCHEMA', nspacl, nspowner FROM pg_namespace WHERE tableoid = classid AND oid = objid
        UNION ALL SELECT 'ROUTINE', proacl, proowner FROM pg_proc WHERE tableoid = classid AND oid = objid
        UNION ALL SELECT 'TYPE', typacl, typowner FROM pg_type WHERE tableoid = classid AND oid = objid) AS found (word, acl, owner),
      aclexplode(acl)
    WHERE grantee <> owner AND (grantee <> 0 OR word IN ('TABLE', 'SCHEMA'))
  LOOP
    EXECUTE statement;
  END LOOP;
END`;
}

export function roleName(oid: string): string {
  return `CASE ${oid} WHEN 0 THEN 'PUBLIC' ELSE ${oid}::regrole::text END`;
}

/**
 * The SQL for the statements that give an object its owner, grants and comment. It serves where
 * pg_dump does not: that leaves out the schema "public", and cannot be asked for some large objects.
 */
export function ownershipOf(catalog: string, object: string, owner: string, acl: string): string {
  return `concat(format('ALTER %s OWNER TO %s;', ${object}, ${owner}::regrole),
    (SELECT string_agg(format(' GRANT %s ON %s TO %s%s;', privilege_type, ${object}, ${roleName('grantee')},
       CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END), '') FROM aclexplode(${acl}) WHERE grantee <> ${owner}),
    (SELECT format(' COMMENT ON %s IS %L;', ${object}, description) FROM pg_description
     WHERE classoid = '${catalog}'::regclass AND objoid = o.oid))`;
}
