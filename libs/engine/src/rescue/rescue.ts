import { stat } from 'node:fs/promises';

import { hasCode } from '#common/errors';
import { handOverTo } from '#common/files';
import { inDatabase } from '#postgres/client/connection-settings';
import { PG_DEPEND } from '#postgres/catalogs/system-rows';
import { readingsOf } from '#postgres/catalogs/identifiers';
import { dumpSchema } from '#postgres/dump/dump-schema';
import { findPgDump } from '#postgres/dump/find-pg-dump';
import { assertPgCtlVersion } from '#postgres/server/pg-ctl';
import { describePoint } from '#postgres/wal/recovery-target';

import { timelineOfName } from '#postgres/wal/wal-name';
import { DRILL_PORT } from '../drill/isolation.js';
import { clearDrill } from '../drill/scratch.js';
import type { Operation } from '../operation.js';
import { SCRATCH_SETTINGS, recoverPrivately } from '../partial/private-server.js';
import { restorePart } from '../partial/restore-part.js';
import { summarizePlan } from '../restore/decide/plan-summary.js';
import { chooseTables } from './choose-tables.js';
import { DumpFile } from './dump-file.js';
import { EncodedSession } from './encoded-session.js';
import { asRescueFailure, moveTables } from './move-tables.js';
import { NewSchema } from './new-schema.js';
import type { RescueRequest, RescueResult } from './rescue-request.js';
import { scriptPlaceOf } from './script-file.js';
import type { Sink } from './sink.js';
import { whatNext } from './what-next.js';

export type { RescueRequest, RescueResult };

/** Brings tables back as they were at the target, by way of a scratch server that has only them. */
export async function rescue(op: Operation, request: RescueRequest): Promise<RescueResult> {
  const { database, tables, target, backupId, to, scratch, pgBin, livePgdata, isDry } = request;
  for (const name of tables) readingsOf(name);
  op.pool.warmUp();
  await assertPgCtlVersion({ pgdata: scratch, pgBin }, op.repository.cluster.majorVersion);
  await using sink =
    'file' in to
      ? await DumpFile.open(to.file)
      : await NewSchema.open(
          op,
          inDatabase(to.connection, database),
          to.schema,
          commentOf(request),
          scriptPlaceOf(request, to.schema),
        );

  try {
    const part = await restorePart(op, {
      request: {
        pgdata: scratch,
        pgBin,
        target: { ...target, action: 'promote' },
        backupId,
        copyPort: DRILL_PORT,
        part: { pgdata: livePgdata, timeline: await timelineOf(op, sink) },
      },
      catalogs: [PG_DEPEND],
      choose: (at) => chooseTables(at, request),
      isDry,
    });
    const place = 'file' in to ? { file: to.file } : { schema: to.schema };
    const result = {
      database,
      ...place,
      plan: { ...summarizePlan(part.plan), port: undefined, bytes: part.bytes },
    };
    if (isDry) {
      return {
        ...result,
        tables: Array.from(part.choice.tables.values(), (table) => ({ table })),
        leftOut: [],
      };
    }

    // It is sought while the server recovers.
    const pgDump = findPgDump(
      op.repository.cluster.majorVersion,
      pgBin,
      handOverTo(await stat(scratch)),
    ).catch(() => undefined);
    await using server = await recoverPrivately(op, part, database, SCRATCH_SETTINGS).catch(
      withoutScratchHint,
    );
    await using session = await server.enter(database);
    const connection = inDatabase(server.login, database);
    const program = await pgDump;
    const dump = program && (() => dumpSchema(program, { connection, session }, op.signal));
    const source = await EncodedSession.of(session);
    const { script, taken, ...moved } = await moveTables(
      { source, dump, log: op.log },
      part.choice,
      sink,
    ).catch((error: unknown) => {
      op.signal.throwIfAborted();
      throw asRescueFailure(error);
    });
    return {
      ...result,
      ...moved,
      ...(await whatNext(request, script, taken)),
      landing: server.landing,
    };
  } finally {
    await clearDrill(scratch);
  }
}

/** What a repeated job can still say of a schema that an earlier attempt has made. */
export async function earlierResult(request: RescueRequest, schema: string): Promise<RescueResult> {
  const script = { path: scriptPlaceOf(request, schema).path, adds: [] };
  const next = await whatNext(request, script, []);
  return { database: request.database, schema, tables: [], leftOut: [], ...next };
}

export function commentOf({
  target,
  requestId,
}: Pick<RescueRequest, 'target' | 'requestId'>): string {
  const by = requestId === undefined ? 'pgmuster' : `pgmuster's workflow ${requestId}`;
  return `Rescued by ${by}, as of ${describePoint(target.point)}`;
}

/** The timeline of the server that takes the tables, if it is the cluster's own primary. */
async function timelineOf({ repository }: Operation, { live }: Sink): Promise<number | undefined> {
  const [own] =
    (await live?.session.query<{ segment: string }>(
      'SELECT pg_walfile_name(pg_current_wal_lsn()) AS segment FROM pg_control_system() WHERE system_identifier::text = $1',
      [String(BigInt.asIntN(64, repository.cluster.systemIdentifier))],
    )) ?? [];
  return own && timelineOfName(own.segment);
}

/** The scratch server's log goes with it, so only its last lines can be shown. */
function withoutScratchHint(error: unknown): never {
  if (!hasCode(error, 'RECOVERY_FAILED', 'WRONG_LANDING')) throw error;
  throw error.amended({
    facts: { pgdata: undefined },
    hint: 'Nothing was written. Try an older backup with --from-backup, or "pgmuster restore --copy".',
  });
}
