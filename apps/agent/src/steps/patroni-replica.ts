import { setTimeout as sleep } from 'node:timers/promises';

import * as v from 'valibot';

import { hasCode, messageOf } from '#common/errors';
import { resolveLinks } from '#common/files';
import { SECOND, formatDuration } from '#common/units';
import { standbyNotReady } from '#engine/backup/standby';
import { isRestoredFor, readMarker } from '#engine/restore-marker';
import { holdChain } from '#engine/restore/build/holds';
import { restore } from '#engine/restore/restore';
import { permanentLogicalSlots } from '#patroni/settings';
import { readControlFile } from '#postgres/cluster/control-file';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { runningPostmaster } from '#postgres/server/postmaster';
import { formatLsn } from '#postgres/wal/lsn';
import type { RestoreParams } from '#workflows/restore-steps';

import { memberRequest } from './member-files.js';
import { MAX_ROUNDS, isInUse, loopTime, stopForGood } from './member-stop.js';
import { assertClaimed, leaderOf, patroniOf } from './patroni-guards.js';
import { STALL, judgeReplica, type ReplicaProgress } from './replica-progress.js';
import type { StepContext } from './step.js';

const WHY_STALLED =
  "Its server's log says why. If the replication role's password has changed since the target, set it again on the leader.";

const LeadSchema = v.tuple([v.object({ leader: v.object({ position: v.number() }) })]);

export async function stopReplica(context: StepContext, params: RestoreParams): Promise<object> {
  const { ledger, workflowId, run, settings } = context;
  if ((await ledger.read(workflowId)).done[`stop ${run}`]) return {};
  // Without a leader Patroni cannot end its check, and the rebuild stops the server once more.
  await stopForGood(
    context,
    await resolveLinks(settings.pgdata!),
    await assertClaimed(context, params),
  );
  await ledger.note(workflowId, `stop ${run}`);
  return {};
}

/** Rebuilds a replica from the repository, has Patroni start it, and waits until it has reached its leader. */
export async function rebuildReplica(context: StepContext, params: RestoreParams): Promise<object> {
  const { op, cluster, settings, workflowId } = context;
  const [{ leader }] = v.parse(LeadSchema, (await context.earlier()).results);
  const patroni = patroniOf(context);
  const view = await assertClaimed(context, params);
  if (!view.leader) {
    throw patroni.failure(
      `${leaderOf(params)} is no longer the leader`,
      'Start it with "patronictl restart", then retry.',
    );
  }

  const pgdata = await resolveLinks(settings.pgdata!);
  const member = await memberRequest(context, pgdata);
  await using held = new AsyncDisposableStack();
  for (let round = 1; !isRestoredFor(await readMarker(pgdata), workflowId); round++) {
    if (!(await stopForGood(context, pgdata, view))) {
      throw patroni.failure(
        `Patroni starts ${view.self.name} again and again, though it is paused`,
        'Restart Patroni on this host, then retry.',
      );
    }
    const delta = await readControlFile(pgdata).then(Boolean, () => false);
    const plan = await restore(op, {
      ...member,
      pgdata,
      pgBin: cluster.pgBin,
      target: { point: { kind: 'end' }, timeline: 'latest' },
      standby: {},
      delta,
      discardOld: !delta,
      requestId: workflowId,
    }).catch((error: unknown) => {
      // Patroni has got at it after all, and the restore has changed nothing.
      if (!hasCode(error, 'SERVER_RUNNING') || round === MAX_ROUNDS) throw error;
    });
    if (!plan) continue;
    held.use(await holdChain(op, plan.chain));
    break;
  }

  const copiesSlots = permanentLogicalSlots(view.config).length > 0;
  const start = (): Promise<boolean> => startReplica(context, params, pgdata, copiesSlots);
  await start();
  await awaitReplay(context, {
    pgdata,
    pgconfPath: member.pgconfPath,
    goal: leader.position,
    loop: loopTime(view),
    copiesSlots,
    start,
  });
  return {};
}

/** Has Patroni start a replica that is down. It is false if Patroni was too busy with it to try. */
async function startReplica(
  context: StepContext,
  params: RestoreParams,
  pgdata: string,
  copiesSlots: boolean,
): Promise<boolean> {
  if (await runningPostmaster(pgdata)) return true;
  await assertClaimed(context, params);
  try {
    await patroniOf(context).restart();
    return true;
  } catch (error) {
    // Patroni also answers with an error when the server is only slow to start, or is stopped for its slots.
    const mayGoOn = copiesSlots || (await runningPostmaster(pgdata));
    if (!hasCode(error, 'CONNECTION_FAILED') || !mayGoOn) throw error;
    return !messageOf(error).includes('already in progress');
  }
}

interface Replay extends Pick<ReplicaProgress, 'loop' | 'copiesSlots'> {
  readonly pgdata: string;
  readonly pgconfPath: string | undefined;
  /** The leader's position, in bytes. */
  readonly goal: number;
  readonly start: () => Promise<boolean>;
}

async function awaitReplay(
  context: StepContext,
  { pgdata, pgconfPath, goal, loop, copiesSlots, start }: Replay,
): Promise<void> {
  const { log, signal } = context.op;
  let seen = '';
  let usedAt = Date.now();
  let hasTold = false;
  let starts = 0;
  for (let movedAt = Date.now(); ; await sleep(200, undefined, { signal })) {
    const node = await patroniOf(context).status();
    const replayed = node.xlog?.replayed_location ?? 0;
    if (replayed >= goal) return;

    const delay = lastSetting(
      await readConfiguration(pgdata, pgconfPath),
      'recovery_min_apply_delay',
    )?.value;
    if (replayed > 0 && delay !== undefined && parseFloat(delay) > 0) {
      return log('notice', `it is delayed by ${delay}, so it reaches its leader later`);
    }

    // Until it takes connections, only the control file shows that it gets on.
    const state = `${replayed} ${(await readControlFile(pgdata)).modifiedAt}`;
    if (state !== seen) movedAt = Date.now();
    seen = state;
    if (!hasTold && Date.now() - movedAt > 15 * SECOND) {
      hasTold = true;
      log(
        'warning',
        `the replica does not get on, and has ${formatDuration(STALL)} for that. ${WHY_STALLED}`,
      );
    }
    if (await isInUse(pgdata)) usedAt = Date.now();
    const now = Date.now();
    const verdict = judgeReplica({
      downFor: now - usedAt,
      stillFor: now - movedAt,
      loop,
      copiesSlots,
      starts,
    });
    if (verdict === 'start again') {
      log(
        'notice',
        'the replica is down, as when Patroni copies logical slots to it; starting it again',
      );
      if (await start()) starts++;
      usedAt = Date.now();
    } else if (verdict !== 'wait') {
      throw standbyNotReady(
        `the rebuilt replica ${verdict === 'stopped' ? 'has stopped' : 'does not reach its leader'}`,
        WHY_STALLED,
        { replayed: formatLsn(BigInt(replayed)), needed: formatLsn(BigInt(goal)) },
      );
    }
  }
}
