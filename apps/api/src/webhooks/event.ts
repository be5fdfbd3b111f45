import type { HealthReason, HealthStatus } from '#catalog/health/reason';
import type { Selector } from '#common/selector';

export const EVENT_TYPES = [
  'cluster.unhealthy',
  'cluster.recovered',
  'cluster.removed',
  'server.unhealthy',
  'server.recovered',
  'test',
] as const;
export type EventType = (typeof EVENT_TYPES)[number];

/**
 * Every event has the same shape, so that a receiver which reads `data.cluster` can take them all.
 * These two stand there in events that are not about a cluster. No cluster can have such a name.
 */
export const THE_SERVER = '(server)';
export const A_TEST = '(test)';

export interface AlertReason extends Omit<HealthReason, 'code'> {
  readonly code: HealthReason['code'] | 'SELF_BACKUP_FAILING';
}

export interface AlertHealth {
  readonly status: HealthStatus;
  readonly reasons: readonly AlertReason[];
}

export interface WebhookEvent {
  /** `cluster.removed` says that no agent serves it any longer, and ends its open alert. */
  readonly type: EventType;
  readonly timestamp: string;
  readonly data: {
    readonly cluster: string;
    readonly labels: Selector;
    readonly health: AlertHealth;
  };
}
