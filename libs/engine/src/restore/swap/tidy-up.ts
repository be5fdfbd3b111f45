import { join } from 'node:path';

import { hasCode, messageOf } from '#common/errors';
import type { Log } from '#common/log';

import { removeStage } from '../build/stage.js';
import { lockDirectory } from '../observe/directory-lock.js';
import { STAGE_FOLDER, readStageState, type StageState } from '../observe/stage-state.js';

/**
 * Removes a directory's stage if it is of no more use: what a swap has left, and what was built for a
 * workflow that has not gone on. That this fails, or must wait, is no failure of the caller's.
 */
export async function tidyUp(
  pgdata: string,
  log: Log,
  isDue: (stage: StageState) => boolean = isOver,
): Promise<void> {
  const hasWaste = async (): Promise<boolean> => {
    const stage = await readStageState(pgdata);
    return stage !== undefined && isDue(stage);
  };
  try {
    if (!(await hasWaste())) return;
    await using _lock = await lockDirectory(pgdata);
    if (await hasWaste()) await removeStage(pgdata);
  } catch (error) {
    if (!hasCode(error, 'LOCKED')) warnOfWaste(log, pgdata)(error);
  }
}

function isOver({ phase, expiresAt }: StageState): boolean {
  return phase === 'spent' || Date.now() > (expiresAt ?? Infinity);
}

export function warnOfWaste(log: Log, pgdata: string): (error: unknown) => void {
  return (error) =>
    log(
      'warning',
      `"${join(pgdata, STAGE_FOLDER)}" is of no more use, and cannot be removed: ${messageOf(error)}`,
    );
}
