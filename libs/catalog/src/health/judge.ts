import type { ErrorReport } from '#common/errors';
import { selects, type Selector } from '#common/selector';
import {
  GIB,
  HOUR,
  MINUTE,
  SECOND,
  formatDuration,
  formatSize,
  parseDuration,
} from '#common/units';

import type { ArchiverStatus } from '../archiver-status.js';
import type { BackupSummary } from '../backup-summary.js';
import type { KeptShortage } from '../kept-room.js';
import type { PatroniStatus } from '../membership.js';
import type { MirrorLag } from '../mirror-status.js';
import { describeDamage } from '../page-damage.js';
import { streamedUntil, type StreamStatus } from '../stream-status.js';
import { livingOnly, type TimelineSummary } from '../windows.js';

export const HEALTH_CODES = [
  'AGENT_SILENT',
  'REPOSITORY_UNREADABLE',
  'TWO_PRIMARIES',
  'NO_BACKUP',
  'RPO_MISSED',
  'ARCHIVER_FAILING',
  'WAL_GAP',
  'CORRUPTION',
  'DRILL_FAILED',
  'BACKUP_FAILED',
  'BACKUP_OLD',
  'PATRONI_PAUSED',
  'PATRONI_UNSEEN',
  'LABELS_DIFFER',
  'STREAM_BEHIND',
  'MIRROR_BEHIND',
  'WAY_BACK_AT_RISK',
] as const;
export type HealthCode = (typeof HEALTH_CODES)[number];

const MAX_MIRROR_WAL_LAG = 5 * MINUTE;
const MAX_MIRROR_BACKUP_LAG = 26 * HOUR;

/** The worst first. */
export const HEALTH_STATUSES = ['critical', 'warning', 'ok'] as const;
export type HealthStatus = (typeof HEALTH_STATUSES)[number];

export interface HealthReason {
  readonly code: HealthCode;
  readonly severity: Exclude<HealthStatus, 'ok'>;
  readonly message: string;
  readonly hint: string;
}

export interface Health {
  readonly status: HealthStatus;
  /** The worst first. */
  readonly reasons: HealthReason[];
}

/** What a cluster's health is judged by, in the API and in "pgmuster status". */
export interface Vitals {
  readonly agents: ReadonlyArray<{
    name: string;
    online: boolean;
    role: string;
    patroni?: PatroniStatus | null;
    labels?: Selector;
    keptShortage?: KeptShortage | null;
  }>;
  /** Why the repository cannot be read. */
  readonly problem: ErrorReport | null;
  /** The newest validated FULL or INCR. */
  readonly lastBackup: Pick<BackupSummary, 'damage' | 'startedAt' | 'combinedFrom'> | null;
  /** How old that may be. */
  readonly maxAge?: string;
  readonly archiver: Pick<ArchiverStatus, 'failing' | 'backlog' | 'error' | 'stream'> | null;
  readonly timelines: readonly TimelineSummary[];
  readonly recoverableUntil: string | null;
  readonly corrupt: number;
  readonly mirrors?: readonly MirrorLag[];
  readonly rpo: string | undefined;
  /** Why the last drill and the last backup workflow failed, if they did. */
  readonly drillError: ErrorReport | null;
  readonly backupError: ErrorReport | null;
}

export function healthOf(vitals: Vitals, now: number): Health {
  const all = [...reasonsOf(vitals, now)];
  const reasons = ['critical', 'warning'].flatMap((level) =>
    all.filter(({ severity }) => severity === level),
  );
  return { status: reasons[0]?.severity ?? 'ok', reasons };
}

function* reasonsOf(vitals: Vitals, now: number): Generator<HealthReason> {
  const {
    problem,
    lastBackup,
    archiver,
    timelines,
    recoverableUntil,
    rpo,
    corrupt,
    drillError,
    backupError,
  } = vitals;

  const silent = vitals.agents.filter(({ online }) => !online);
  if (silent.length > 0) {
    const isCovered = vitals.agents.some(({ online, role }) => online && role === 'primary');
    yield {
      code: 'AGENT_SILENT',
      severity: isCovered ? 'warning' : 'critical',
      message: `the agent ${silent.map(({ name }) => name).join(', ')} is silent`,
      hint: 'Check that it runs and reaches the queue. If its host is gone for good, forget the agent.',
    };
  }
  const primaries = vitals.agents.filter(({ online, role }) => online && role === 'primary');
  if (primaries.length > 1) {
    yield {
      code: 'TWO_PRIMARIES',
      severity: 'critical',
      message: `${primaries.map(({ name }) => name).join(' and ')} each have a primary, and only one is backed up`,
      hint: 'Stop the one that is not wanted, or give it a name and a repository of its own.',
    };
  }
  yield* reasonsOfPatroni(vitals.agents);
  yield* reasonsOfKept(vitals.agents);
  const [first, ...others] = vitals.agents.filter(({ role }) => role !== 'none');
  const odd = others.find(
    ({ labels = {} }) =>
      !selects(labels, first!.labels ?? {}) || !selects(first!.labels ?? {}, labels),
  );
  if (odd) {
    yield {
      code: 'LABELS_DIFFER',
      severity: 'warning',
      message: `${first!.name} and ${odd.name} give it different labels, so a failover may change its policy`,
      hint: 'Give it the same labels in each agent file, and send the agents SIGHUP.',
    };
  }
  if (problem) {
    yield {
      code: 'REPOSITORY_UNREADABLE',
      severity: 'critical',
      message: problem.message,
      hint: problem.hint,
    };
  } else if (recoverableUntil === null) {
    yield {
      code: 'NO_BACKUP',
      severity: 'critical',
      message: 'nothing can be restored',
      hint: 'Take a full backup.',
    };
  } else if (vitals.maxAge !== undefined) yield* reasonsOfAge(lastBackup, vitals.maxAge, now);

  const age = recoverableUntil === null ? 0 : now - Date.parse(recoverableUntil);
  if (rpo !== undefined && age > parseDuration(rpo)) {
    yield {
      code: 'RPO_MISSED',
      severity: 'critical',
      message: `the newest recoverable point is ${formatDuration(age)} old, and the target is ${rpo}`,
      hint: 'Check the archiver. A quiet cluster needs an archive schedule that is shorter than the target.',
    };
  }
  if (archiver?.failing) {
    yield {
      code: 'ARCHIVER_FAILING',
      severity: 'critical',
      message: `the archiver is failing, with ${archiver.backlog} file(s) waiting${archiver.error ? `: ${archiver.error}` : ''}`,
      hint: 'Run "pgmuster check" on its host, before WAL fills the disk.',
    };
  }
  if (archiver?.stream) yield* reasonsOfStream(archiver.stream);
  yield* reasonsOfMirrors(vitals.mirrors ?? []);

  const living = livingOnly(timelines).at(-1);
  const broken = living?.gaps.length ? living : timelines.findLast(({ gaps }) => gaps.length > 0);
  if (broken) {
    const { firstSegment, windowsBefore, reason } = broken.gaps.at(-1)!;
    const isAtTheEnd = broken === living && windowsBefore === broken.windows.length;
    yield {
      code: 'WAL_GAP',
      severity: isAtTheEnd ? 'critical' : 'warning',
      message: `WAL ${reason ? `was written under ${reason}` : 'is missing or damaged'} from ${firstSegment}`,
      hint: isAtTheEnd
        ? `No recovery passes a gap. Take a new backup${reason ? '' : ', or put the segments back'}.`
        : 'The moments in the gap cannot be restored. It goes when the backups before it expire.',
    };
  }

  const [damage] = describeDamage(lastBackup?.damage ?? null);
  if (corrupt > 0 || damage) {
    yield {
      code: 'CORRUPTION',
      severity: 'critical',
      message: corrupt > 0 ? `${corrupt} backup(s) are corrupt` : `the cluster has an ${damage}`,
      hint:
        corrupt > 0
          ? 'Check the storage, take a new full backup, and let the corrupt ones expire.'
          : 'Mend or restore the relation, then back up again.',
    };
  }

  if (drillError) {
    yield {
      code: 'DRILL_FAILED',
      severity: 'critical',
      message: `the last drill failed: ${drillError.message}`,
      hint: drillError.hint,
    };
  }
  if (backupError) {
    yield {
      code: 'BACKUP_FAILED',
      severity: 'warning',
      message: `the last backup failed: ${backupError.message}`,
      hint: backupError.hint,
    };
  }
}

function* reasonsOfStream({
  slot,
  state,
  synchronous,
  lagBytes,
  problem,
}: StreamStatus): Generator<HealthReason> {
  if (state === 'streaming') return;
  const holdsUp = synchronous && state !== 'behind';
  const kept =
    lagBytes === null ? '' : `, and its slot "${slot}" keeps ${formatSize(lagBytes)} of WAL`;
  const what = {
    behind: `is behind${kept}`,
    stopped: `is not running${kept || `, and has no slot "${slot}"`}`,
    lost: `has lost its slot "${slot}"`,
  }[state];
  yield {
    code: 'STREAM_BEHIND',
    severity: holdsUp || (lagBytes ?? 0) > GIB ? 'critical' : 'warning',
    message: `${holdsUp ? 'commits wait, since ' : ''}the stream ${what}${problem ? `: ${problem}` : ''}`,
    hint: 'Start it, or see its log. If it is no longer wanted, run "pgmuster stream --drop-slot" before the slot fills the disk.',
  };
}

function* reasonsOfMirrors(mirrors: readonly MirrorLag[]): Generator<HealthReason> {
  const span = (seconds: number): string => formatDuration(seconds * SECOND);
  const troubles = mirrors.flatMap(({ name, problem, walLagSeconds, backupLagSeconds }) => {
    if (problem !== null || walLagSeconds * SECOND > MAX_MIRROR_WAL_LAG) {
      return `the mirror "${name}" is ${span(walLagSeconds)} behind${problem ? `: ${problem}` : ''}`;
    }
    if (backupLagSeconds * SECOND <= MAX_MIRROR_BACKUP_LAG) return [];
    return `the mirror "${name}" lacks a backup of ${span(backupLagSeconds)} ago`;
  });
  if (troubles.length === 0) return;
  yield {
    code: 'MIRROR_BEHIND',
    severity: 'warning',
    message: troubles.join('; '),
    hint: 'Check that its agent runs and reaches it, and that the policy has a mirror schedule.',
  };
}

function* reasonsOfKept(agents: Vitals['agents']): Generator<HealthReason> {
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

function* reasonsOfPatroni(agents: Vitals['agents']): Generator<HealthReason> {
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
      hint: 'If that workflow has failed, retry or undo it. Do not resume Patroni by hand before that.',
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

function* reasonsOfAge(
  backup: Vitals['lastBackup'],
  maxAge: string,
  now: number,
): Generator<HealthReason> {
  if (!backup) {
    yield {
      code: 'BACKUP_OLD',
      severity: 'warning',
      message: 'no backup has been validated',
      hint: 'Run "pgmuster validate" after each backup.',
    };
    return;
  }

  const age = now - Date.parse((backup.combinedFrom ?? backup).startedAt);
  if (age <= parseDuration(maxAge)) return;
  yield {
    code: 'BACKUP_OLD',
    severity: 'critical',
    message: `the last validated backup is ${formatDuration(age)} old, and the limit is ${maxAge}`,
    hint: 'Check the job that takes and validates backups.',
  };
}

/** The end of the living history's last window, or the last look at a stream that goes on from there. */
export function recoverableUntilOf(
  timelines: readonly TimelineSummary[],
  stream?: StreamStatus | null,
): string | null {
  const living = livingOnly(timelines);
  const ends = living.flatMap(({ windows }) => windows.map(({ to }) => to.time));
  const endsInGap = living.some(
    ({ gaps, windows }) => gaps.at(-1)?.windowsBefore === windows.length,
  );
  return streamedUntil(ends.sort().at(-1) ?? null, endsInGap ? null : stream);
}
