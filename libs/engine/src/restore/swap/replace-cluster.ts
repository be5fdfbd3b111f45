import { currentTimeline } from '#postgres/cluster/control-file';

import type { Operation } from '../../operation.js';
import { ClusterWriter } from '../build/cluster-writer.js';
import { writeRecoverySettings } from '../build/recovery-settings.js';
import { supplyWal } from '../build/supply-wal.js';
import { allowTablespaces, forbidTablespaces } from '../build/tablespace-guard.js';
import { isFollowingCopy, type FullPlan } from '../decide/full-plan.js';
import { plannedLanding } from '../decide/landing.js';
import { assertUntouched } from '../observe/destination.js';
import { emptyDestination, linksNotBackedUp, straysOf } from './empty-destination.js';
import { WalKeeper } from './keep-wal.js';
import { Swap } from './swap.js';

/** Everything is proven. From the first change until the last step, the directory cannot be started. */
export async function replaceCluster(
  op: Operation,
  plan: FullPlan,
  keeper: WalKeeper,
): Promise<void> {
  const { destination, decision, image, owner, wayBack } = plan;
  let swap = destination.keptState && (await Swap.resume(destination.keptState));
  if (wayBack.keeps !== 'earlier') {
    await swap?.discard();
    swap = undefined;
  }
  if (swap?.state.living === null && decision.takesClustersPlace) await swap.recognize(plan.living);

  await allowTablespaces(destination.pgdata);
  const writer = new ClusterWriter(op, plan, image, owner);
  if (wayBack.keeps === 'present') swap = await exchange(op, plan, writer, keeper);
  else await overwrite(op, plan, writer, keeper);

  const restoreCommand = await supplyWal(
    op,
    plan,
    plan.supply,
    (source) => keeper.locate(source),
    writer.access,
  );
  await writeRecoverySettings(op, plan, restoreCommand, writer.access, swap?.remember.bind(swap));
  if (isFollowingCopy(plan)) await forbidTablespaces(destination.pgdata);
  await writer.sync();
  await swap?.keep();
  await writer.mark(true);
  await writer.enable();
}

/** Empties the destination, and writes the files into it. */
async function overwrite(
  op: Operation,
  plan: FullPlan,
  writer: ClusterWriter,
  keeper: WalKeeper,
): Promise<void> {
  await writer.claimDirectory();
  await writer.disable();
  await writer.linkWal();
  await keeper.setAside();
  await emptyDestination(op, plan, plan.image, plan.request.delta ? writer.realPaths : []);
  await writer.layOut();
  await writer.writeFiles();
}

/** Writes the files beside the destination's cluster, and then has the two change places. */
async function exchange(
  op: Operation,
  plan: FullPlan,
  writer: ClusterWriter,
  keeper: WalKeeper,
): Promise<Swap> {
  const { destination, image, owner } = plan;
  const swap = await Swap.begin({
    destination,
    folders: plan.tablespaces.map(({ folder }) => folder),
    preserved: await linksNotBackedUp(destination.pgdata, image),
    owner,
    living: plan.decision.takesClustersPlace ? plan.living : null,
    known: Math.max(
      plannedLanding(plan).known,
      destination.control ? currentTimeline(destination.control) : 0,
    ),
    marks: plan.marks,
  });
  await writer.writeStaged((path) => swap.stagedPath(path));

  await assertUntouched(destination);
  op.signal.throwIfAborted();
  await swap.exchange(straysOf(op, plan));
  await writer.claimDirectory();
  await writer.mark(false);
  await writer.linkWal();
  await writer.layOut();
  await keeper.setAside((path) => swap.keptPath(path));
  return swap;
}
