import type { Left } from '#workflows/left';

/** What is seen in the destination of a restore that has failed or was cancelled. */
export interface Scene {
  readonly cluster: Left['cluster'];
  readonly isRunning: boolean;
  readonly isCancelled: boolean;
  /** The kept cluster is the very one whose server this restore has stopped. */
  readonly keepsStopped: boolean;
  /** The restored cluster has taken commits, or may have. */
  readonly hasCommits: boolean;
  readonly isUnderPatroni: boolean;
}

/** What becomes of the restored cluster. */
export type WayOut = 'leave' | 'stop' | 'stop and undo';

export function decideWayOut(scene: Scene): WayOut {
  const { cluster, isRunning, keepsStopped } = scene;
  if (cluster === 'restored') {
    if (keepsStopped) return 'stop and undo';
    // Whoever cancels does not want it to open a while later.
    return isRunning && scene.isCancelled ? 'stop' : 'leave';
  }

  // Clients may be at work in an open cluster. Patroni has seen its timeline, and replicas may be on it.
  const isUnused = !isRunning && !scene.hasCommits && !scene.isUnderPatroni;
  return cluster === 'opened' && keepsStopped && isUnused ? 'stop and undo' : 'leave';
}
