import type { Health, HealthCode } from '#catalog/health/reason';

import type { ClusterAgentDto } from '../clusters/cluster.dto.js';
import type { PolicyDto } from '../policies/policy.dto.js';
import type { RetirementDto } from './retirement.dto.js';

export type StoredRetirement = Pick<RetirementDto, 'at' | 'by' | 'note'>;

/** The other reasons are about a server that should run, and backups that should be taken. */
const STILL_MATTERS: readonly HealthCode[] = [
  'AGENT_SILENT',
  'REPOSITORY_UNREADABLE',
  'CORRUPTION',
  'BACKUP_INCOMPLETE',
  'JOURNAL_DAMAGED',
];

/**
 * A cluster's health and its retirement, from what the judge has found. A retired cluster has no
 * reasons, so it raises no alert, and a status of its own, so it passes for healthy nowhere.
 */
export function standingOf(
  judged: Health,
  stored: StoredRetirement | null,
  policy: PolicyDto | undefined,
  members: ReadonlyArray<Pick<ClusterAgentDto, 'role' | 'online'>>,
): { health: Health; retirement: RetirementDto | null } {
  if (!stored) return { health: judged, retirement: null };
  return {
    health: { status: 'retired', reasons: [] },
    retirement: {
      ...stored,
      at: new Date(stored.at).toISOString(),
      backupsExpire: policy?.schedules?.retention !== undefined,
      stillRuns: members.some(({ role, online }) => online && role === 'primary'),
      findings: judged.reasons.filter(({ code }) => STILL_MATTERS.includes(code)),
    },
  };
}
