import { sql, type Kysely } from 'kysely';

import { inRuns } from '#common/concurrency';
import { PgmusterError, type ErrorReport } from '#common/errors';
import { formatIsoTime } from '#common/time';

import type { Database } from '../database/database.js';
import { MIGRATIONS } from '../database/migrations.js';
import type { Tables } from '../database/schema.js';
import { stopped } from '../workflows/step-state.js';
import type { CopyStore, StoredCopy } from './copy-store.js';
import { addLoss, assertKnownSchema, loadCopy, type Losses } from './load.js';
import type { Findings } from './recovery-report.js';

export interface Source {
  readonly copy: StoredCopy;
  /** How many copies after it are damaged. */
  readonly passedOver: number;
}

/** The newest copy that can be read. */
export async function findSource(store: CopyStore): Promise<Source> {
  const { numbers, newest } = await store.survey();
  const facts = { location: store.address };
  if (numbers.length === 0) {
    throw new PgmusterError('NO_USABLE_BACKUP', `"${store.address}" holds no backup of a server`, {
      facts,
      hint: 'Give PGMUSTER_SELF_BACKUP the value that the lost server had, and check its mount. To begin a new fleet, leave --recover out.',
    });
  }
  if (!newest) {
    throw new PgmusterError('CORRUPT_DATA', `every copy in "${store.address}" is damaged`, {
      facts,
      hint: "Put earlier versions of its files back, if the storage keeps any. The clusters' own backups do not depend on it.",
    });
  }
  assertKnownSchema(newest, MIGRATIONS);
  return { copy: newest, passedOver: numbers.indexOf(newest.number) };
}

/** Reads all that a recovery would, and changes nothing. */
export async function rehearse(store: CopyStore): Promise<Findings> {
  const source = await findSource(store);
  const losses: Losses = new Map();
  for (const { name, parts } of source.copy.tables) {
    for (const part of parts) {
      if (!(await store.readPart(part.name, source.copy.keys))) addLoss(losses, name, part.rows);
    }
  }
  return { ...source, losses, closed: [] };
}

/**
 * When the database was recovered, if it was. Throws if it has state that a recovery would destroy.
 * A server that was only started has a key and its first token, which nothing relies on yet.
 */
export async function earlierRecovery(database: Kysely<Tables>): Promise<Date | undefined> {
  const { rows } = await sql<{ recoveredAt: Date | null; isUsed: boolean }>`
    SELECT recovered_at,
           EXISTS (SELECT FROM pgmuster.tokens WHERE name <> 'admin')
           OR EXISTS (SELECT FROM pgmuster.policies) OR EXISTS (SELECT FROM pgmuster.enrolments)
           OR EXISTS (SELECT FROM pgmuster.groups)
           OR EXISTS (SELECT FROM pgmuster.webhooks) OR EXISTS (SELECT FROM pgmuster.workflows) AS is_used
      FROM pgmuster.self_backup`.execute(database);
  const { recoveredAt, isUsed } = rows[0]!;
  if (recoveredAt || !isUsed) return recoveredAt ?? undefined;

  throw new PgmusterError(
    'CONFLICT',
    "this server's database has tokens, groups, policies, hosts, webhooks or workflows, which a recovery would replace",
    {
      hint: 'To go on with those, leave --recover out. To recover, move PGMUSTER_HOME aside, or give PGMUSTER_DATABASE_URL an empty database.',
    },
  );
}

/**
 * One transaction, so that no server ever starts on half a recovery, or on one whose workflows are
 * still open. Undefined if another API instance has done it meanwhile.
 */
export function recover(
  database: Database,
  store: CopyStore,
  source: Source,
  migrations = MIGRATIONS,
): Promise<Findings | undefined> {
  const { copy } = source;
  return database.inTurn('recovery', async (transaction) => {
    if (await earlierRecovery(transaction)) return undefined;
    // Instances that run on this database have its key in memory, and must stop as the lost one must.
    const displaced = await transaction
      .selectFrom('selfBackup')
      .select('serverId')
      .executeTakeFirstOrThrow();

    const losses = await loadCopy(
      transaction,
      copy,
      ({ name }) => store.readPart(name, copy.keys),
      migrations,
    );
    const closed = await closeOpenWorkflows(transaction, copy.savedAt);
    // A tick that seems missed may have fired after the copy was made, and its run may delete.
    const now = new Date();
    await transaction.updateTable('schedules').set({ firedAt: now }).execute();

    const predecessors = [...copy.predecessors, copy.serverId, displaced.serverId];
    await transaction
      .updateTable('selfBackup')
      .set({ predecessors, recoveredAt: now, address: store.address })
      .execute();
    return { ...source, losses, closed };
  });
}

/** Whatever their kind, since the copy cannot say how far any has got. */
async function closeOpenWorkflows(
  transaction: Kysely<Tables>,
  savedAt: number,
): Promise<Findings['closed']> {
  const reason: ErrorReport = {
    code: 'SERVER_LOST',
    message: 'the server was lost while this workflow was open',
    facts: { savedAt: formatIsoTime(savedAt) },
    hint: 'Its agent may have got further than is shown, or finished it. Look at the cluster, and start a new workflow if one is still needed.',
  };
  const open = await transaction
    .selectFrom('workflows')
    .select(['id', 'kind', 'cluster', 'steps', 'outcome', 'parentId'])
    .where('finishedAt', 'is', null)
    .orderBy('sequence')
    .execute();

  for (const run of inRuns(open, 500)) {
    // One whose end had been seen, and only not yet noted, keeps its outcome.
    await sql`
      UPDATE pgmuster.workflows w
         SET steps = t.steps, state = coalesce(outcome, 'failed'), outcome = coalesce(outcome, 'failed'),
             finished_at = now(), revision = revision + 1
        FROM unnest(
          ${run.map(({ id }) => id)}::uuid[],
          ${run.map(({ steps }) => JSON.stringify(stopped(steps, reason)))}::json[]
        ) AS t (id, steps)
       WHERE w.id = t.id`.execute(transaction);
  }
  return open.filter(({ outcome, parentId }) => outcome === null && parentId === null);
}
