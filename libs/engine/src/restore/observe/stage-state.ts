import { readFile } from 'node:fs/promises';
import { basename, join } from 'node:path';

import * as v from 'valibot';

import { WORK_FOLDER } from './kept-state.js';

/**
 * The folder in which a restore builds the new cluster, while the old one may still run. There is
 * one in the data directory, and one beside each tablespace folder, so that a rename moves the files in.
 */
export const STAGE_FOLDER = `${WORK_FOLDER}-next`;

const Path = v.pipe(v.string(), v.startsWith('/'));

const StageStateSchema = v.object({
  /**
   * - "building": files are being written, and are of no use if that was interrupted.
   * - "built": all are there, proven and synced.
   * - "spent": they are being moved in, or have been. What it holds is waste.
   */
  phase: v.picklist(['building', 'built', 'spent']),
  pgdata: Path,
  since: v.pipe(v.number(), v.minValue(0), v.maxValue(8e15)),
  requestId: v.nullable(v.string()),
  /** The backup that it is built from. */
  tip: v.string(),
  /** All that the files depend on. A plan with the same key may use them. */
  key: v.string(),
  /** What the host lacks for them, so that a later plan need not read the backup for that. */
  lacks: v.array(v.string()),
  /** The `archive-get` that the server's user was seen to run, so that a later plan need not try it. */
  fetchesWith: v.nullable(v.array(v.string())),
  /** When to give it up, if the workflow that is to go on from it has not. */
  expiresAt: v.nullable(v.number()),
  /** Where the files go, and the folder that has them meanwhile. Removing a stage empties no other folder. */
  areas: v.pipe(
    v.array(
      v.object({
        directory: Path,
        work: v.pipe(
          Path,
          v.check((path) => basename(path).startsWith(STAGE_FOLDER)),
        ),
      }),
    ),
    v.nonEmpty(),
  ),
  /** The directories that were made to hold those folders, parents first. */
  made: v.array(Path),
});

export type StageState = v.InferOutput<typeof StageStateSchema>;

export function stageFile(pgdata: string): string {
  return join(pgdata, STAGE_FOLDER, 'stage.json');
}

/**
 * A stage holds nothing that the repository lacks, so a damaged record counts as none. So does one
 * that came with a copy of the directory, since it leads to the original's folders.
 */
export async function readStageState(pgdata: string): Promise<StageState | undefined> {
  const text = await readFile(stageFile(pgdata), 'utf8').catch(() => undefined);
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), StageStateSchema), text);
  return parsed.success && parsed.output.pgdata === pgdata ? parsed.output : undefined;
}
