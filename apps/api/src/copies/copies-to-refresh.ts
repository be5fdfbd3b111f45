import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';

import type { Placement } from '../clusters/clusters.service.js';
import { placeOn } from '../clusters/members.js';
import type { RefreshRequestDto } from './named-copy.dto.js';

export interface CopyOnAgent {
  readonly name: string;
  readonly agent: string;
}

export function namedCopiesOf({ members }: Placement): CopyOnAgent[] {
  return members.flatMap(({ name: agent, namedCopies }) =>
    (namedCopies ?? []).map(({ name }) => ({ name, agent })),
  );
}

/** At least one. An agent that is too old for named copies reports none, and so gets no such job. */
export function copiesToRefresh(
  cluster: Placement,
  { copy, agent }: RefreshRequestDto,
): CopyOnAgent[] {
  if (agent !== undefined) placeOn(cluster, agent);
  const known = namedCopiesOf(cluster).filter((one) => one.agent === (agent ?? one.agent));
  const meant = known.filter(({ name }) => name === (copy ?? name));
  if (meant.length > 0) return meant;

  const which = copy === undefined ? '' : ` "${copy}"`;
  const where = agent === undefined ? '' : ` on the agent ${agent}`;
  const names = known.map(({ name }) => name);
  const suggestion = copy === undefined ? '' : didYouMean(copy, names);
  throw new PgmusterError(
    'NOT_FOUND',
    `the cluster "${cluster.name}" has no named copy${which}${where}`,
    {
      facts: { cluster: cluster.name, copy, agent },
      hint: `${suggestion}Add it to "copies" in the agent file, and send the agent SIGHUP. An agent up to 0.2.0 must be upgraded first.`,
    },
  );
}
