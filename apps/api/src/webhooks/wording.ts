import { formatSelector } from '#common/selector';
import { inTerminalTerms } from '#settings/reader-terms';

import { A_TEST, THE_SERVER, type WebhookEvent } from './event.js';

/** What an event says to a person, whichever way it reaches them. */
export interface Wording {
  /** Such as "orders is at risk". */
  readonly headline: string;
  /** The headline with the worst reason, as one line. */
  readonly summary: string;
  /** Each reason with its hint. */
  readonly reasons: readonly string[];
  readonly labels: string;
  /** The page to go to, if the server knows its public address. */
  readonly link: string | undefined;
}

const MAX_SUMMARY = 200;

export function wordingOf(event: WebhookEvent, publicUrl?: string): Wording {
  const { labels, health } = event.data;
  const headline = headlineOf(event);
  const [worst] = health.reasons;
  return {
    headline,
    summary: oneLine(worst ? `${headline}: ${worst.message}` : headline, MAX_SUMMARY),
    reasons: health.reasons.map(({ message, hint }) =>
      oneLine(`${message}. ${inTerminalTerms(hint)}`, 2000),
    ),
    labels: formatSelector(labels),
    link: publicUrl && publicUrl + pageOf(event),
  };
}

function headlineOf({ type, data: { cluster, health } }: WebhookEvent): string {
  return {
    'cluster.unhealthy': `${cluster} is ${health.status === 'critical' ? 'at risk' : 'in need of attention'}`,
    'cluster.recovered': `${cluster} is ${health.status === 'retired' ? 'retired' : 'healthy again'}`,
    'cluster.removed': `${cluster} has left the fleet`,
    'server.unhealthy': 'The pgmuster server is in need of attention',
    'server.recovered': "The pgmuster server's own backup works again",
    test: "This is a test of pgmuster's alerts",
  }[type];
}

function pageOf({ type, data: { cluster } }: WebhookEvent): string {
  if (cluster === A_TEST) return '/alerts';
  return cluster === THE_SERVER || type === 'cluster.removed' ? '/' : `/clusters/${cluster}`;
}

/** A reason may quote a path or a table's name, which must not start a line or a header of its own. */
export function oneLine(text: string, limit: number): string {
  const flat = text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]+/gu, ' ');
  return flat.length > limit ? `${flat.slice(0, limit - 1).toWellFormed()}…` : flat;
}

export function slackText({ headline, reasons, link }: Wording): string {
  const lines = [
    headline + (reasons.length > 0 ? ':' : '.'),
    ...reasons.map((reason) => `• ${reason}`),
    ...(link ? [link] : []),
  ];
  // These three would make links and mentions.
  return lines.join('\n').replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');
}
