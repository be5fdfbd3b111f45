import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import type { RevertSummary } from '#catalog/revert';
import { PgmusterError } from '#common/errors';
import { sum } from '#common/units';
import { assertPgCtlVersion } from '#postgres/server/pg-ctl';

import { clearDrill } from '../drill/scratch.js';
import type { Operation } from '../operation.js';
import { isRefused, preview, write, type Evidence } from './attempt.js';
import { DropReader } from './drops/drop-reader.js';
import { findAccident, type Accident } from './find/accident.js';
import { assertFewEnough } from './find/row-changes.js';
import { SAME_TEXT, enterLiveDatabase } from './live-database.js';
import { patiently } from './patience.js';
import { readVersions } from './read-versions.js';
import type { RevertRequest, RevertResult } from './revert-request.js';
import { startScratchServer, stopScratchServer } from './scratch-server.js';
import { Spool } from './spool.js';

/**
 * Takes transactions back in the running database. WAL says which rows they changed, a scratch
 * server what those were just before and just after, and one transaction merges that with what they are now.
 */
export async function revert(op: Operation, request: RevertRequest): Promise<RevertResult> {
  const { scratch, pgBin } = request;
  // The application runs on this host. Only this thread keeps its priority, since it will hold locks.
  op.pool.giveWay();
  op.pool.warmUp();
  await assertPgCtlVersion({ pgdata: scratch, pgBin }, op.repository.cluster.majorVersion);
  await using live = await enterLiveDatabase(op, request);
  const accident = await findAccident(op, request, live);
  assertHasRows(accident);
  assertFewEnough(sum(accident.transactions, ({ leaves }) => sum(leaves, ({ rows }) => rows)));
  const dropped = await DropReader.open(op, request, accident.transactions);

  await using _scratch = { [Symbol.asyncDispose]: () => clearDrill(scratch) };
  const { transactions, ...started } = await startScratchServer(op, request, live, accident);
  await using moments = started.moments;
  await moments.session.set(SAME_TEXT);
  using versions = new Spool(join(scratch, 'pgmuster_versions'), live.encoding.name);
  const damage = await readVersions(moments, transactions, versions, dropped);
  await stopScratchServer(moments, scratch);

  const name = `pgmuster-conflicts-${transactions[0]!.xid}-${randomBytes(3).toString('hex')}.jsonl`;
  const conflictsFile = join(dirname(scratch), name);
  const lockedTables = new Set<string>();
  return await takeBack({
    op,
    request,
    live,
    accident,
    damage,
    versions,
    conflictsFile,
    lockedTables,
  });
}

async function takeBack(evidence: Evidence): Promise<RevertResult> {
  const { request, live } = evidence;
  const { isDry, confirm, lockTimeout } = request;

  let shown: RevertResult | undefined;
  if (isDry || confirm) {
    shown = await patiently(live, lockTimeout, () => preview(evidence));
    request.show?.(shown);
    if (isDry || shown.summary.outcome === 'unchanged') return shown;
    if (isRefused(shown.summary, request)) throw conflictError(shown.summary);
    await confirm!();
  }

  const result = await patiently(live, lockTimeout, () => write(evidence));
  // The application has gone on while the user was asked.
  const [now, then] = [result, shown].map((one) => one && [one.summary.tables, one.summary.notes]);
  if (!isDeepStrictEqual(now, then)) request.show?.(result);
  if (isRefused(result.summary, request)) throw conflictError(result.summary);
  return result;
}

function assertHasRows({ transactions }: Accident): void {
  if (transactions.some(({ leaves, losses }) => leaves.length > 0 || losses)) return;
  const { xid } = transactions[0]!;
  throw new PgmusterError(
    'REVERT_REFUSED',
    `transaction ${xid} changed no rows that a revert can take back`,
    {
      facts: { xid },
      hint: `Nothing was written. Check the XID with "pgmuster events --xid ${xid}". For other changes, restore a copy of the cluster with --copy and --before ${xid}.`,
    },
  );
}

function conflictError({ tables, conflictsFile }: RevertSummary): PgmusterError {
  const conflicts = sum(tables, (table) => table.conflicts);
  const names = tables.filter((table) => table.conflicts > 0).map(({ table }) => table);
  return new PgmusterError(
    'REVERT_CONFLICT',
    `${conflicts} row(s) of ${names.join(', ')} are in conflict with later writes`,
    {
      facts: { conflicts, conflictsFile },
      hint: 'Nothing was written. That file has each row before the accident, after it and now. Mend what is in their way, or choose: --on-conflict skip leaves those rows as they are, and overwrite puts old values back unless another row is in the way.',
    },
  );
}
