import type { Session } from '#postgres/client/session';
import { DUMP_SETTINGS } from '#postgres/dump/dump-schema';

import { blame } from '../refusal.js';
import { copyIn } from './copy-rows.js';
import { undoDefaultPrivileges } from './default-privileges.js';
import { listed, relationKey, withDependents, type Definition, type Stage } from './definition.js';
import type { DroppedRelation } from './drop.js';
import type { DropTally } from './drop-tally.js';
import { fillColumns } from './fill-columns.js';
import { about, attempt, makeDefinition } from './make-definition.js';
import { refusalFor } from './obstacles.js';
import { removeOrphans } from './orphans.js';
import type { DropPlan } from './plan-drops.js';

/**
 * Makes what was dropped again, in the revert's transaction, once the rows of other tables are as
 * they will be. It runs under session_replication_role = replica.
 */
export async function bringBack(session: Session, plan: DropPlan, tally: DropTally): Promise<void> {
  await session.set(DUMP_SETTINGS);
  await tryLocks(session, plan.locked);
  for (const definition of inStages(plan, 'define', 'default')) {
    await makeDefinition(session, definition, false);
  }
  for (const relation of plan.relations) {
    await about(`table ${relation.name}`, () =>
      putContents(session, relation, plan.published.has(relation.oid)),
    );
  }
  await fillAll(session, plan, tally);

  let skipped = new Set<string>();
  const make = async (...stages: Stage[]): Promise<void> => {
    for (const definition of inStages(plan, ...stages)) {
      const { key, label } = definition;
      const made = skipped.has(key)
        ? 'left-out'
        : await makeDefinition(session, definition, plan.maySkip);
      if (made === 'not-valid') {
        tally.note(
          `rows that were written since break the ${label}, so it is NOT VALID. Mend them, and run ALTER TABLE ... VALIDATE CONSTRAINT`,
        );
      } else if (made === 'left-out') {
        tally.leaveOut(
          definition,
          skipped.has(key) ? 'needs what is left out' : 'is broken by rows that were written since',
        );
        skipped = withDependents([...skipped, key], plan.definitions);
        assertNotNeeded(plan, skipped, definition);
      }
    }
  };

  await make('index');
  await removeOrphans(
    session,
    plan.relations,
    plan.references.filter(({ key }) => !skipped.has(key)),
    (table, rows) => tally.skipRows(table, rows),
  );
  await make('attach', 'constrain');
  await undoDefaultPrivileges(session, plan.definitions);
  await make('describe');
  await noteInvalidIndexes(session, plan, tally);
  await refreshViews(session, plan, tally);
  await make('event-trigger');
}

/** A view can be made before the primary key that its query needs, and would stay a dummy without it. */
function assertNotNeeded(
  plan: DropPlan,
  skipped: ReadonlySet<string>,
  { key, label }: Definition,
): void {
  const needy = inStages(plan, 'define').find((one) => skipped.has(one.key));
  if (!needy) return;
  const cause = `is broken by rows that were written since, and the ${needy.label} needs it`;
  throw refusalFor([
    { key, label, cause, cure: 'Mend those rows, or leave the view out with --except-table.' },
  ]);
}

/** These are locked only once the rows are copied. If a long transaction is in the way, each new attempt would copy them in vain. */
async function tryLocks(session: Session, tables: readonly string[]): Promise<void> {
  for (const table of tables) {
    const probe = `SAVEPOINT probe; LOCK ${table} IN SHARE ROW EXCLUSIVE MODE; ROLLBACK TO probe; RELEASE probe`;
    await session.query(probe).catch(blame(table));
  }
}

function inStages({ definitions }: DropPlan, ...stages: Stage[]): Definition[] {
  return definitions.filter(({ stage }) => stages.includes(stage));
}

async function putContents(
  session: Session,
  { name, rows, position }: DroppedRelation,
  isPublished: boolean,
): Promise<void> {
  if (position) {
    await session.query('SELECT setval($1, $2, $3)', [name, position.value, position.isCalled]);
  }
  if (!rows || rows.count === 0) return;

  // A subscriber still has these rows, and would stop at the first. SET LOGGED writes them to WAL, but publishes nothing.
  if (isPublished) await session.query(`ALTER TABLE ${name} SET UNLOGGED`);
  await withUsualSettings(session, () => copyIn(session, name, rows));
  if (isPublished) await session.query(`ALTER TABLE ${name} SET LOGGED`);
  await session.query(`ANALYZE ${name}`);
}

async function fillAll(
  session: Session,
  { narrowed, fills }: DropPlan,
  tally: DropTally,
): Promise<void> {
  const always = narrowed
    .flatMap(({ lost }) => lost)
    .filter(({ identity, isInherited }) => identity === 'a' && !isInherited);
  const setGenerated = async (how: string): Promise<void> => {
    for (const { tableName, name } of always) {
      await session.query(`ALTER TABLE ${tableName} ALTER COLUMN ${name} SET GENERATED ${how}`);
    }
  };

  await setGenerated('BY DEFAULT');
  for (const fill of fills) {
    tally.filled(
      fill,
      await about(`the values of ${fill.table}`, () => fillColumns(session, fill)),
    );
  }
  await setGenerated('ALWAYS');
}

/** The index of a partitioned table is valid only if every partition has one, and a partition may be new. */
async function noteInvalidIndexes(
  session: Session,
  { definitions }: DropPlan,
  tally: DropTally,
): Promise<void> {
  const names = definitions.flatMap(
    ({ kind, name, indexName }) => (kind === 'INDEX' ? name : indexName)?.identity ?? [],
  );
  const invalid = await session.query<{ name: string }>(
    `SELECT name FROM unnest($1::text[]) AS name JOIN pg_index ON indexrelid = to_regclass(name) WHERE NOT indisvalid`,
    [names],
  );
  if (invalid.length === 0) return;
  tally.note(
    `these indexes are not valid, since a partition lacks them: ${listed(invalid.map(({ name }) => name))}. Make the index on each new partition, and run ALTER INDEX ... ATTACH PARTITION`,
  );
}

/** No statement puts rows into a materialized view, so it is computed anew. */
async function refreshViews(
  session: Session,
  { definitions, relations }: DropPlan,
  tally: DropTally,
): Promise<void> {
  const views = new Map(
    relations
      .filter(({ kind, isPopulated }) => kind === 'm' && isPopulated)
      .map(({ oid, name }) => [relationKey(oid), name]),
  );
  for (const { key, kind } of definitions) {
    const name = views.get(key);
    if (name === undefined || kind !== 'MATERIALIZED VIEW') continue;

    const statement = `REFRESH MATERIALIZED VIEW ${name}`;
    const isFresh = await about(`materialized view ${name}`, () =>
      attempt(
        session,
        () => withUsualSettings(session, () => session.query(statement)),
        () => true,
      ),
    );
    if (!isFresh) {
      tally.note(
        `the query of the materialized view ${name} fails now, so it is empty. Run ${statement} to see why`,
      );
    }
  }
}

/** Checks and views call the users' functions, whose bodies often name things without their schema. */
async function withUsualSettings(session: Session, work: () => Promise<unknown>): Promise<void> {
  await session.query('SET LOCAL search_path TO DEFAULT; SET LOCAL row_security TO DEFAULT');
  await work();
  await session.query(`SET LOCAL search_path = ''; SET LOCAL row_security = off`);
}
