/**
 * A model of a cluster's life that shares no logic with the tracker. History is a tree of moments,
 * each of which fills one WAL segment. Whether a moment can be restored is found by walking from it
 * towards the root; the model knows nothing of LSN ranges, history files or anchors.
 */
import { HOUR } from '#common/units';

import type { BackupMode, BackupStatus } from '../backup-record.js';

export interface Moment {
  parent: Moment | undefined;
  timeline: number;
  depth: number;
  time: number;
  walStored: boolean;
}

export interface Backup {
  id: string;
  mode: BackupMode;
  status: BackupStatus;
  parent: Backup | undefined;
  start: Moment;
  stop: Moment;
  pinned: boolean;
  held: boolean;
}

export class World {
  now = Date.UTC(2026, 0, 1);
  readonly moments: Moment[] = [];
  readonly backups: Backup[] = [];
  private timeline = 1;
  private tip: Moment | undefined;

  write(hours = 1) {
    this.now += hours * HOUR;
    const depth = (this.tip?.depth ?? 0) + 1;
    this.tip = {
      parent: this.tip,
      timeline: this.timeline,
      depth,
      time: this.now,
      walStored: true,
    };
    this.moments.push(this.tip);
    return this.tip;
  }

  /** Restores to a moment and goes on from there, on a new timeline. */
  fork(moment: Moment) {
    this.tip = moment;
    this.timeline++;
    this.write();
  }

  backUp(mode: BackupMode, status: BackupStatus, hours: number) {
    const start = this.write();
    const parent = this.backups.findLast(
      (backup) =>
        backup.mode !== 'archive' && isWhole(backup, ['OK']) && precedes(backup.stop, start),
    );
    if (mode !== 'full' && !parent) return;

    const id = `b${String(this.backups.length).padStart(3, '0')}`;
    const stop = this.write(hours);
    this.backups.push({
      id,
      mode,
      status,
      parent: mode === 'full' ? undefined : parent,
      start,
      stop,
      pinned: false,
      held: false,
    });
  }

  /** Whether a restore can start from `backup` and replay up to `moment`. */
  reaches(backup: Backup, moment: Moment) {
    if (
      backup.mode === 'archive' ||
      !isWhole(backup, ['OK', 'DONE']) ||
      !precedes(backup.stop, moment)
    ) {
      return false;
    }

    for (let step = moment; step.walStored; step = step.parent!) {
      if (step === backup.start) return true;
    }
    return false;
  }

  restorable() {
    return this.moments.filter((moment) =>
      this.backups.some((backup) => this.reaches(backup, moment)),
    );
  }
}

function precedes(earlier: Moment, later: Moment | undefined): boolean {
  return later !== undefined && (later === earlier || precedes(earlier, later.parent));
}

export function isWhole(backup: Backup | undefined, statuses: BackupStatus[]): boolean {
  return !backup || (statuses.includes(backup.status) && isWhole(backup.parent, statuses));
}
