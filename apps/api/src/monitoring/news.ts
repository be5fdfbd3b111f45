import type { AlertReason } from '../webhooks/event.js';

/** What the webhooks have been told of a cluster, as it is stored. It is empty for a healthy one. */
export function signatureOf(reasons: readonly AlertReason[]): string {
  return reasons
    .map(({ code, severity, about }) => [code, severity, ...(about ? [about] : [])].join(':'))
    .sort()
    .join();
}

/** How one webhook stands to one cluster. */
export interface Listener {
  /** Its selector matches the labels that the cluster has now. */
  readonly isSelected: boolean;
  /** It has been told of a trouble of the cluster, and not yet of its end. */
  readonly isOpen: boolean;
  /** It fails to take an event of the cluster. */
  readonly isStuck: boolean;
}

/**
 * Whether a webhook is to get an event, given the cluster's last signature and its present one.
 * The selector decides who hears of a trouble first. Whoever has heard of it goes on hearing until
 * it ends, whatever becomes of the labels. That an alert is stuck is no news where it is stuck.
 */
export function hears(
  { isSelected, isOpen, isStuck }: Listener,
  told: string,
  now: string,
): boolean {
  if (now === '') return isOpen;
  const news = (signature: string): string => (isStuck ? withoutStuck(signature) : signature);
  return isOpen ? news(told) !== news(now) : isSelected && news(now) !== '';
}

function withoutStuck(signature: string): string {
  return signature
    .split(',')
    .filter((reason) => !reason.startsWith('ALERT_UNDELIVERED:'))
    .join();
}
