import { selects } from '#common/selector';
import { SECOND, formatDuration, formatSize } from '#common/units';

import type { Evidence, Member } from './evidence.js';
import { MAX_CLOCK_LEAD } from './limits.js';
import type { HealthReason } from './reason.js';

/** Whether the agents are heard, and agree with each other. */
export function* reasonsOfMembers({ members }: Evidence): Generator<HealthReason> {
  const namesOf = (some: readonly Member[], separator = ', '): string =>
    some.map(({ name }) => name).join(separator);
  const heard = members.filter(({ online }) => online);
  const primaries = heard.filter(({ role }) => role === 'primary');

  const silent = members.filter(({ online }) => !online);
  if (silent.length > 0) {
    yield {
      code: 'AGENT_SILENT',
      severity: primaries.length > 0 ? 'warning' : 'critical',
      message: `the agent ${namesOf(silent)} is silent`,
      hint: 'Check that it runs and reaches the queue. If its host is gone for good, forget the agent.',
      about: namesOf(silent, ' '),
    };
  }
  if (primaries.length > 1) {
    yield {
      code: 'TWO_PRIMARIES',
      severity: 'critical',
      message: `${namesOf(primaries, ' and ')} each have a primary, and only one is backed up`,
      hint: primaries.some(({ remote }) => remote)
        ? 'A cluster that a backup host serves must have no other agent with pgdata or remote. Take it out of one file.'
        : 'Stop the one that is not wanted, or give it a name and a repository of its own.',
    };
  }

  const strays = heard.filter(({ hasOtherRepository }) => hasOtherRepository);
  if (strays.length > 0) {
    yield {
      code: 'REPOSITORIES_DIFFER',
      severity: 'warning',
      message: `the repository of ${namesOf(strays)} has none of the backups that ${members[0]!.name} sees, so drills and restores there are of something else`,
      hint: 'Give the cluster the same backupPath in each agent file, and send the agents SIGHUP.',
    };
  }

  for (const { name, clockAheadSeconds = 0 } of heard) {
    if (clockAheadSeconds * SECOND <= MAX_CLOCK_LEAD) continue;
    yield {
      code: 'CLOCK_AHEAD',
      severity: 'warning',
      message: `the clock of ${name} is ${formatDuration(clockAheadSeconds * SECOND)} ahead of the API's, so its backups and WAL seem newer than they are`,
      hint: 'Set the clock that is wrong.',
    };
  }

  if (primaries.length === 1) yield* reasonsOfStandbys(heard, primaries[0]!);
  yield* reasonsOfPatroni(members);
  yield* reasonsOfKept(members);
  yield* reasonsOfLabels(members);
}

/** A restore or an undo of the primary leaves its standbys with rows that it no longer has. Patroni's are rebuilt with it. */
function* reasonsOfStandbys(heard: readonly Member[], primary: Member): Generator<HealthReason> {
  for (const { name, role, timeline, standby, patroni } of heard) {
    const isApart = timeline && primary.timeline && timeline !== primary.timeline;
    const streams = typeof standby?.lagBytes === 'number';
    if (role !== 'standby' || patroni || !isApart || streams) continue;
    yield {
      code: 'STANDBY_ASTRAY',
      severity: 'warning',
      message: `the standby on ${name} is on timeline ${timeline} and does not stream, while the primary is on ${primary.timeline}, so it may serve rows that the primary lacks`,
      hint: 'After a restore or an undo, restore it anew as a standby. After a failover, point it to the new primary.',
      about: name ?? undefined,
    };
  }
}

function* reasonsOfLabels(members: readonly Member[]): Generator<HealthReason> {
  const [first, ...others] = members.filter(({ role }) => role !== 'none');
  const odd = others.find(
    ({ labels = {} }) =>
      !selects(labels, first!.labels ?? {}) || !selects(first!.labels ?? {}, labels),
  );
  if (!odd) return;
  yield {
    code: 'LABELS_DIFFER',
    severity: 'warning',
    message: `${first!.name} and ${odd.name} give it different labels, so a failover may change its policy`,
    hint: 'Give it the same labels in each agent file, and send the agents SIGHUP.',
  };
}

function* reasonsOfKept(agents: readonly Member[]): Generator<HealthReason> {
  const troubles = agents.flatMap(({ name, online, keptShortage }) => {
    if (!online || !keptShortage) return [];
    const { path, freeShare, bytes, safeUntil } = keptShortage;
    return `on ${name}, the volume of "${path}" has ${Math.floor(100 * freeShare)}% free: under 10%, and not before ${safeUntil}, the agent gives up the cluster that the last restore replaced, ${formatSize(bytes)}`;
  });
  if (troubles.length === 0) return;
  yield {
    code: 'WAY_BACK_AT_RISK',
    severity: 'warning',
    message: troubles.join('; '),
    hint: 'If the restore was right, take a backup, which frees the room. If not, undo it now, or make room on that volume.',
  };
}

function* reasonsOfPatroni(agents: readonly Member[]): Generator<HealthReason> {
  const views = agents.flatMap(({ name, online, patroni }) =>
    online && patroni ? [{ agent: name, ...patroni }] : [],
  );
  // Each agent's view is of its last heartbeat.
  const seeing = views.filter(({ problem }) => problem === null);
  const restore = seeing.every((view) => view.restore) && seeing[0]?.restore;
  if (restore) {
    yield {
      code: 'PATRONI_PAUSED',
      severity: 'critical',
      message: `Patroni is paused by the restore ${restore.workflow}, which has not finished`,
      hint: 'If its leader waits at the target, open or undo it. If that workflow has failed, retry or undo it. Do not resume Patroni by hand before that.',
    };
  } else if (seeing.length > 0 && seeing.every(({ paused }) => paused)) {
    yield {
      code: 'PATRONI_PAUSED',
      severity: 'warning',
      message: 'Patroni is paused, so it will not fail over',
      hint: 'Run "patronictl resume" when the maintenance is over.',
    };
  }

  const blind = views.find(({ problem }) => problem !== null);
  const unserved = (views[0]?.members ?? []).filter(
    (name) => !agents.some(({ patroni }) => patroni?.member === name),
  );
  if (blind || unserved.length > 0) {
    yield {
      code: 'PATRONI_UNSEEN',
      severity: 'warning',
      message: blind
        ? `on ${blind.agent}: ${blind.problem}`
        : `Patroni's member ${unserved.join(', ')} has no agent`,
      hint: 'A restore of the cluster needs an agent with a working patroniUrl on each member.',
    };
  }
}
