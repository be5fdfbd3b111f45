import type { WebhookEvent } from './event.js';
import type { Wording } from './wording.js';

/** A request of PagerDuty's Events API v2. */
export interface PagerDutyEvent {
  readonly routing_key: string;
  readonly event_action: 'trigger' | 'resolve';
  readonly dedup_key: string;
  readonly payload?: {
    readonly summary: string;
    readonly source: string;
    readonly severity: 'critical' | 'warning' | 'info';
    readonly timestamp: string;
    readonly class: string | undefined;
    readonly custom_details: object;
  };
  readonly client?: string;
  readonly client_url?: string;
}

/** `fleet` tells this fleet's alerts from those of another that has a cluster of the same name. */
export interface Route {
  readonly routingKey: string;
  readonly fleet: string;
}

/**
 * The requests that one event becomes, in their order. Sending them again does no harm.
 *
 * A trigger for an alert that is open only adds to its log and wakes nobody. So each severity has
 * an alert of its own, and a warning that turns critical opens a new one before the old is resolved.
 * PagerDuty drops the resolution of an alert that is not open.
 */
export function pagerDutyEvents(
  { type, timestamp, data: { cluster, labels, health } }: WebhookEvent,
  { summary, reasons, link }: Wording,
  { routingKey, fleet }: Route,
): PagerDutyEvent[] {
  const [worst] = health.reasons;
  const about = (kind: string): Pick<PagerDutyEvent, 'routing_key' | 'dedup_key'> => ({
    routing_key: routingKey,
    dedup_key: `pgmuster/${fleet}/${cluster}/${kind}`,
  });
  const resolve = (kind: string): PagerDutyEvent => ({ ...about(kind), event_action: 'resolve' });
  const trigger = (kind: string): PagerDutyEvent => ({
    ...about(kind),
    event_action: 'trigger',
    payload: {
      summary,
      source: cluster,
      severity: worst?.severity ?? 'info',
      timestamp,
      class: worst?.code,
      custom_details: { reasons, labels },
    },
    client: 'pgmuster',
    client_url: link,
  });

  if (type === 'test') return [trigger('test'), resolve('test')];
  const open = type === 'cluster.removed' ? 'removed' : worst?.severity;
  const ended = ['critical', 'warning'].filter((kind) => kind !== open).map(resolve);
  return open === undefined ? ended : [trigger(open), ...ended];
}
