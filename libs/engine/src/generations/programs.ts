import { findPrograms, versionOfPrograms } from '#postgres/server/programs';
import type { Repository } from '#repository/repository';

/**
 * The folder of the programs that start a generation's backups. A host's settings name one version's,
 * so another's are sought where that path has the other number, and then in the usual places. If none
 * are found, `configured` is returned, and whoever runs them says that their version is wrong.
 */
export async function programsOfGeneration(
  { cluster: { majorVersion }, hasGenerations }: Repository,
  configured: string | undefined,
): Promise<string | undefined> {
  if (!hasGenerations) return configured;
  const theirs = configured === undefined ? undefined : await versionOfPrograms(configured);
  if (theirs === majorVersion) return configured;

  const sibling = configured?.replace(
    new RegExp(`(?<!\\d)${theirs}(?!\\d)`, 'g'),
    `${majorVersion}`,
  );
  if (sibling && (await versionOfPrograms(sibling)) === majorVersion) return sibling;
  const found = await findPrograms(majorVersion);
  return found?.majorVersion === majorVersion ? found.pgBin : configured;
}
