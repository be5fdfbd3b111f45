import { join } from 'node:path';

import { isWithin } from '#common/files';
import { currentTimeline } from '#postgres/cluster/control-file';

import type { Operation } from '../../operation.js';
import { ClusterWriter } from '../build/cluster-writer.js';
import { writeRecoverySettings } from '../build/recovery-settings.js';
import { Stage } from '../build/stage.js';
import { supplyWal } from '../build/supply-wal.js';
import { allowTablespaces, forbidTablespaces } from '../build/tablespace-guard.js';
import { endsDowntime, isFollowingCopy, type FullPlan } from '../decide/full-plan.js';
import { plannedLanding } from '../decide/landing.js';
import { assertUntouched } from '../observe/destination.js';
import { emptyDestination, linksNotBackedUp, straysOf } from './empty-destination.js';
import { WalKeeper } from './keep-wal.js';
import { Swap } from './swap.js';

/**
 * Everything is proven, and the server has stopped. From the first change until the last step, the
 * directory cannot be started. Without a `stage`, the files are written once their place is free.
 */
export async function replaceCluster(
  op: Operation,
  plan: FullPlan,
  keeper: WalKeeper,
  stage: Stage | undefined,
): Promise<void> {
  const { destination, decision, image, owner, wayBack } = plan;
  await stage?.spend();
  let swap = destination.keptState && (await Swap.resume(destination.keptState));
  if (wayBack.keeps !== 'earlier') {
    await swap?.discard(stage?.takeWaste.bind(stage));
    swap = undefined;
    // That may have taken long.
    if (destination.keptState) await assertUntouched(destination);
  }
  if (swap?.state.living === null && decision.takesClustersPlace) await swap.recognize(plan.living);

  await allowTablespaces(destination.pgdata);
  const writer = new ClusterWriter(op, plan, image, owner);
  if (wayBack.keeps === 'present') swap = await keepOld(op, plan, writer, keeper, stage);
  else await eraseOld(op, plan, writer, keeper, stage);

  await stage?.moveIn();
  await writer.layOut();
  if (!stage) await writer.writeFiles();

  const restoreCommand = await supplyWal(
    op,
    plan,
    (source) => keeper.locate(source),
    writer.access,
  );
  await writeRecoverySettings(op, plan, restoreCommand, writer.access, {
    remember: swap?.remember.bind(swap),
    isSynced: endsDowntime(plan),
  });
  if (isFollowingCopy(plan)) await forbidTablespaces(destination.pgdata);
  await writer.sync(stage !== undefined);
  await swap?.keep();
  await writer.mark(true);
  await writer.enable();
}

async function eraseOld(
  op: Operation,
  plan: FullPlan,
  writer: ClusterWriter,
  keeper: WalKeeper,
  stage: Stage | undefined,
): Promise<void> {
  const { pgdata, tablespaceFolders, preserved } = plan.destination;
  await writer.claimDirectory();
  await writer.disable();
  await writer.linkWal();
  await keeper.setAside();
  for (const folder of [join(pgdata, 'base'), ...tablespaceFolders]) {
    if (!preserved.some((path) => isWithin(folder, path))) await stage?.takeWaste(folder);
  }
  await emptyDestination(op, plan, plan.image, plan.request.delta ? writer.realPaths : []);
}

async function keepOld(
  op: Operation,
  plan: FullPlan,
  writer: ClusterWriter,
  keeper: WalKeeper,
  stage: Stage | undefined,
): Promise<Swap> {
  const { destination, image, owner } = plan;
  const swap = await Swap.begin({
    destination,
    folders: plan.tablespaces.map(({ folder }) => folder),
    preserved: await linksNotBackedUp(destination.pgdata, image),
    made: stage?.made ?? [],
    owner,
    living: plan.decision.takesClustersPlace ? plan.living : null,
    known: Math.max(
      plannedLanding(plan).known,
      destination.control ? currentTimeline(destination.control) : 0,
    ),
    marks: plan.marks,
  });
  await swap.moveOut(straysOf(op, plan));
  await writer.claimDirectory();
  await writer.mark(false);
  await writer.linkWal();
  await keeper.setAside((path) => swap.keptPath(path));
  return swap;
}
