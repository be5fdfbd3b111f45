/** How the data directories of a cluster stand, and the commands that go on from there. */
import type { ClusterAgentDto, ClusterDto } from '#api/clusters/cluster.dto';
import type { DirectoryDto } from '#api/clusters/directory.dto';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import { quoteShellWord } from '#postgres/conf/conf-file';

/** Labelled lines, for what waits for someone. An older API sends none of it. */
export function describeDirectories(cluster: ClusterDto): string[][] {
  const { agents, restoreUnderWay } = cluster;
  if (restoreUnderWay) {
    return [['under way', `"pgmuster fleet watch ${restoreUnderWay}" follows it`]];
  }
  return agents.flatMap((agent) =>
    (agent.directories ?? []).flatMap((directory) => linesOf(cluster, agent, directory)),
  );
}

function linesOf(
  { name, agents }: ClusterDto,
  agent: ClusterAgentDto,
  { pgdata, isCopy, state, port, kept, waysOn }: DirectoryDto,
): string[][] {
  const what = `${isCopy ? `the copy in ${pgdata}` : 'the server'} on ${agent.name}`;
  const onAgent = agents.length > 1 ? ` --agent ${agent.name}` : '';
  const place = `${onAgent}${isCopy ? ` -D ${quoteShellWord(pgdata)}` : ''}`;
  // Patroni's members are undone together.
  const undo = `restore ${name}${agent.patroni && !isCopy ? '' : place} --undo --start --confirm ${name}`;

  const lines = {
    open: () => [
      state === 'paused' ? 'paused' : 'unfinished',
      `${what}, port ${port}; "pgmuster fleet open ${name}${place}" opens it`,
    ],
    start: () => ['stopped', `${what}; "pgmuster fleet start ${name}${place}" starts it`],
    undo: () => [
      'kept',
      `the cluster that was replaced on ${agent.name} at ${formatLocalTime(Date.parse(kept!.since))}, ${formatSize(kept!.bytes)}; "pgmuster fleet ${undo}" puts it back`,
    ],
  };
  return waysOn.map((way) => lines[way]());
}
