import type { NamedCopyDto, RefreshDto } from '#api/copies/named-copy.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';

import { labelled } from '../plan-layout.js';

const local = (time: string): string => formatLocalTime(Date.parse(time));

/** What each step of a refresh has made. */
export function describeRefreshes({ steps }: WorkflowDto): string {
  const described = steps.map(({ agent, result }) => {
    const { refreshed } = result as { refreshed: RefreshDto & { name: string } };
    const { name, port, bytes, ranScript, lastCommit } = refreshed;
    return labelled([
      ['copy', `${name}, on the agent ${agent}, port ${port}`],
      ['size', formatSize(bytes)],
      ['last commit', lastCommit === null ? 'none since the backup' : local(lastCommit)],
      ['script', ranScript ? 'ran' : 'none'],
    ]);
  });
  return described.join('\n\n');
}

/** A line of "fleet status CLUSTER". */
export function describeNamedCopy({ name, host, port, running, current }: NamedCopyDto): string {
  const state = current
    ? `${running ? 'running' : 'stopped'}, refreshed ${local(current.refreshedAt)}`
    : 'not made yet';
  return `${name}: ${host}, port ${port}, ${state}`;
}
