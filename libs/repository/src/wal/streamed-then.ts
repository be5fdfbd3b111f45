import { inRuns } from '#common/concurrency';
import { timelineOfName } from '#postgres/wal/wal-name';

/** So many folders are looked into at once, and so many empty ones end the search of a row. */
const BATCH = 16;

/**
 * The unarchived segments that had pieces at a past moment. A bucket's past lists the folder of every
 * segment that was ever streamed, and looking into each would take too long. But a stream goes
 * forward, so in a row of folders with no archived one between them, those with pieces come first.
 */
export async function streamedThen(
  folders: readonly string[],
  archived: ReadonlySet<string>,
  hadPieces: (name: string) => Promise<boolean>,
): Promise<string[]> {
  const rows: string[][] = [];
  for (const [i, name] of folders.entries()) {
    if (archived.has(name)) continue;
    const row = rows.at(-1);
    const last = row?.at(-1);
    const goesOn = last && last === folders[i - 1] && timelineOfName(last) === timelineOfName(name);
    if (goesOn) row!.push(name);
    else rows.push([name]);
  }

  const found: string[] = [];
  for (const row of rows) {
    for (const batch of inRuns(row, BATCH)) {
      const answers = await Promise.all(batch.map(hadPieces));
      found.push(...batch.filter((_, i) => answers[i]));
      if (!answers.includes(true)) break;
    }
  }
  return found;
}
