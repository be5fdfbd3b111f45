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
  /** Of a synthetic FULL. */
  madeFrom?: { source: Backup; time: number };
  /** The synthetic FULLs that hold the same pages. */
  copies: Backup[];
}

export class World {
  now = Date.UTC(2026, 0, 1);
  /** Once a WAL window has been applied, a moment that was given up is never promised again. */
  givenUpBefore = 0;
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

    const stop = this.write(hours);
    this.backups.push({
      id: this.nextId(),
      mode,
      status,
      parent: mode === 'full' ? undefined : parent,
      start,
      stop,
      pinned: false,
      held: false,
      copies: [],
    });
  }

  combine(pick: number, status: BackupStatus) {
    const sources = this.backups.filter(
      (one) => one.mode === 'incremental' && isWhole(one, ['OK']),
    );
    const source = sources[pick % sources.length];
    if (!source || source.copies.some((copy) => isWhole(copy, ['OK', 'DONE']))) return;

    const copy: Backup = {
      ...source,
      id: this.nextId(),
      mode: 'full',
      status,
      parent: status === 'RUNNING' ? source : undefined,
      pinned: false,
      held: false,
      madeFrom: { source, time: (this.now += HOUR) },
      copies: [],
    };
    source.copies.push(copy);
    this.backups.push(copy);
  }

  private nextId() {
    return `b${String(this.backups.length).padStart(3, '0')}`;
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

/** A backup, and those that can take its place. */
function withCopies(backup: Backup) {
  return [backup, ...backup.copies];
}

export function isWhole({ status, parent }: Backup, statuses: BackupStatus[]): boolean {
  return (
    statuses.includes(status) &&
    (!parent || withCopies(parent).some((one) => isWhole(one, statuses)))
  );
}
