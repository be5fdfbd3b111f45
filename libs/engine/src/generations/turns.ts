import { currentGeneration } from '#catalog/generations';
import type { Log } from '#common/log';
import { encodeIdentity, type ClusterIdentity, type Description } from '#repository/description';
import { encodeDocument } from '#repository/document';
import { generationWith, generationsOf } from '#repository/generations';
import { GENERATION_KEY, generationPrefix } from '#repository/layout';
import type { Repository } from '#repository/repository';

/** Makes the folder of a later generation. It must be there before a description names it. */
export async function makeGenerationFolder(
  { root }: Repository,
  number: number,
  cluster: ClusterIdentity,
): Promise<void> {
  const key = generationPrefix(number) + GENERATION_KEY;
  await root.store.put(key, encodeDocument(encodeIdentity(cluster)));
}

/** Makes a cluster's generation the current one, begins it if need be, and returns it. */
export async function turnTo(
  repository: Repository,
  cluster: ClusterIdentity,
): Promise<Repository> {
  const root = await repository.changeDescription('change of generation', async (before) => {
    const known = generationWith(before, cluster.systemIdentifier);
    if (known?.number === currentGeneration(before.turns)) return before;
    if (known) return withTurn(before, known.number);

    const number = generationsOf(before).length + 1;
    await makeGenerationFolder(repository, number, cluster);
    const features = [...new Set([...before.features, 'generations' as const])];
    return withTurn({ ...before, features, generations: [...before.generations, cluster] }, number);
  });
  return root.inGeneration(generationWith(root.description!, cluster.systemIdentifier)!);
}

function withTurn(description: Description, generation: number): Description {
  const { turns } = description;
  // The turns stay in order, though this host's clock may be behind the last one's.
  const at = Math.max(Date.now(), (turns.at(-1)?.at ?? 0) + 1);
  return { ...description, turns: [...turns, { generation, at }] };
}

/** A primary that is backed up is the cluster. If it is an earlier generation's, the upgrade was taken back. */
export async function noteBackedUpPrimary(repository: Repository, log: Log): Promise<void> {
  const { description, generation, generationName } = repository;
  if (!description || currentGeneration(description.turns) === generation) return;
  await turnTo(repository, repository.cluster);
  log('notice', `${generationName} is the current one again, since its cluster is backed up`);
}
