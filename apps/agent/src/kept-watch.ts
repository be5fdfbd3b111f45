import { statfs } from 'node:fs/promises';

import {
  KEPT_NOTICE,
  judgeKeptRoom,
  type KeptShortage,
  type KeptVerdict,
  type KeptVolume,
} from '#catalog/kept-room';
import { ifExists } from '#common/files';
import type { Log } from '#common/log';
import { SECOND } from '#common/units';
import { openRepository } from '#engine/operation';
import { isInService } from '#engine/restore-marker';
import { readKeptState, type KeptState } from '#engine/restore/observe/kept-state';
import { releaseKept } from '#engine/restore/swap/kept-cluster';
import { readControlFile } from '#postgres/cluster/control-file';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';

export const KEPT_WATCH_INTERVAL = 5 * SECOND;

/** Gives up the cluster that a restore has replaced before it fills a volume, and warns of that first. */
export class KeptWatch {
  /** For the heartbeat. */
  shortage: KeptShortage | null = null;

  /** When the present warning began, and the `since` of the kept cluster that it is about. */
  private warning: { at: number; about: number } | undefined;
  /** The repository's. It is remembered, since an outage of the repository is what often fills a disk. */
  private systemIdentifier: bigint | undefined;

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly pgdata: string,
    private readonly log: Log,
  ) {}

  async look(now = Date.now()): Promise<void> {
    const state = await readKeptState(this.pgdata);
    const verdict = state && (await this.judge(state, now));
    if (!state || !verdict || verdict.action === 'keep') {
      this.warning = undefined;
      this.shortage = null;
      return;
    }

    const { volume } = verdict;
    if (this.warning?.about !== state.since) {
      this.warning = { at: now, about: state.since };
      this.log(
        'warning',
        `room is short at "${volume.path}": the cluster that the last restore replaced will be given up once under a tenth is free`,
      );
    }
    const safeUntil = new Date(this.warning.at + KEPT_NOTICE).toISOString();
    this.shortage = { ...volume, bytes: state.bytes, safeUntil };

    if (verdict.action !== 'give up') return;
    // It is judged again under the directory's lock, since a restore or an undo may have begun.
    const isDue = async (latest: KeptState): Promise<boolean> =>
      (await this.judge(latest, now)).action === 'give up';
    await releaseKept(this.pgdata, this.log, isDue);
  }

  private async judge(state: KeptState, now: number): Promise<KeptVerdict> {
    // Until the restored cluster has opened, the kept one is the only one that is known to work.
    const mayGo =
      state.phase === 'kept' && (await isInService(this.pgdata)) && (await this.isOurs());
    if (!mayGo) return { action: 'keep' };
    const warnedFor = this.warning?.about === state.since ? now - this.warning.at : 0;
    return judgeKeptRoom(await volumesOf(state), warnedFor);
  }

  private async isOurs(): Promise<boolean> {
    this.systemIdentifier ??= (
      await openRepository(await settingsOf(this.cluster, () => {}))
    ).cluster.systemIdentifier;
    return (await readControlFile(this.pgdata)).systemIdentifier === this.systemIdentifier;
  }
}

/** The share is as df has it, which leaves out the blocks that only root may use. */
async function volumesOf({ areas }: KeptState): Promise<KeptVolume[]> {
  const volumes: KeptVolume[] = [];
  for (const { work } of areas.filter(({ isNew }) => !isNew)) {
    const room = await ifExists(statfs(work));
    if (!room) continue;
    volumes.push({ path: work, freeShare: room.bavail / (room.blocks - room.bfree + room.bavail) });
  }
  return volumes;
}
