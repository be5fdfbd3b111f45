import type { Session } from '#postgres/client/session';

import type { Definition } from './definition.js';

/** For each new object that ALTER DEFAULT PRIVILEGES has touched, the statements that give it PostgreSQL's own defaults. */
const RESETS = `
  SELECT format('REVOKE ALL ON %s %s FROM PUBLIC, %s; GRANT ALL ON %1$s %2$s TO %4$s', word, identity,
      (SELECT string_agg(role::regrole::text, ', ') FROM (SELECT grantee FROM aclexplode(nullif(acl, '{}')) UNION SELECT owner) AS roles (role) WHERE role <> 0),
      concat(CASE WHEN word IN ('ROUTINE', 'TYPE') THEN 'PUBLIC, ' END, owner::regrole)) AS statements
  FROM (SELECT tableoid, oid, CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, relowner, relacl FROM pg_class
        UNION ALL SELECT tableoid, oid, 'ROUTINE', proowner, proacl FROM pg_proc
        UNION ALL SELECT tableoid, oid, 'TYPE', typowner, typacl FROM pg_type
        UNION ALL SELECT tableoid, oid, 'SCHEMA', nspowner, nspacl FROM pg_namespace) AS objects (catalog, oid, word, owner, acl),
    pg_identify_object(catalog, oid, 0)
  WHERE acl IS NOT NULL AND (catalog, identity) IN (SELECT * FROM unnest($1::oid[], $2::text[]))`;

/** pg_dump's grants start from PostgreSQL's defaults, so what default privileges have added or taken must be undone first. */
export async function undoDefaultPrivileges(
  session: Session,
  made: readonly Definition[],
): Promise<void> {
  // The schema public is made with its grants.
  const names = made.flatMap(({ kind, name }) =>
    kind === 'SCHEMA' && name?.identity === 'public' ? [] : (name ?? []),
  );
  const resets = await session.query<{ statements: string }>(RESETS, [
    names.map(({ catalog }) => catalog),
    names.map(({ identity }) => identity),
  ]);
  for (const { statements } of resets) await session.query(statements);
}
