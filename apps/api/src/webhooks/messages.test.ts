import { expect, it } from 'vitest';

import type { WebhookEvent } from './event.js';
import { pagerDutyEvents } from './pagerduty.js';
import { slackText, wordingOf } from './wording.js';

function eventOf(type: string, status: string, message = 'it is broken') {
  const reasons = /ok|retired/.test(status)
    ? []
    : [
        {
          code: 'NO_BACKUP',
          severity: status,
          message,
          hint: 'See GET /v1/clusters/shop for why.',
        },
      ];
  const data = { cluster: 'shop', labels: {}, health: { status, reasons } };
  return { type, timestamp: '2026-03-04T15:30:00.000Z', data } as WebhookEvent;
}

it.each([
  ['cluster.unhealthy', 'critical', 'trigger critical, resolve warning'],
  ['cluster.unhealthy', 'warning', 'trigger warning, resolve critical'],
  ['cluster.recovered', 'ok', 'resolve critical, resolve warning'],
  ['cluster.recovered', 'retired', 'resolve critical, resolve warning'],
  ['cluster.removed', 'warning', 'trigger removed, resolve critical, resolve warning'],
  ['server.unhealthy', 'warning', 'trigger warning, resolve critical'],
  ['test', 'ok', 'trigger test, resolve test'],
])("makes PagerDuty's requests of %s, %s", (type, status, expected) => {
  const event = eventOf(type, status);
  const requests = pagerDutyEvents(event, wordingOf(event), { routingKey: 'key', fleet: 'f' });
  const steps = requests.map(({ event_action, dedup_key }) => `${event_action} ${dedup_key}`);
  expect(steps.join(', ').replaceAll('pgmuster/f/shop/', '')).toBe(expected);
});

it('keeps a summary to one short line, whatever a reason quotes', () => {
  const long = `a\r\nBcc: b\u2028c\u202e${'😀'.repeat(500)}`;
  const { summary } = wordingOf(eventOf('cluster.unhealthy', 'critical', long));
  expect(summary).toMatch(/^shop is at risk: a Bcc: b c 😀.*…$/u);
  expect([summary.length, summary.isWellFormed()]).toEqual([200, true]);
});

it('gives Slack commands for routes, a link, and no mention', () => {
  const event = eventOf('cluster.unhealthy', 'critical', '<!channel> & more');
  expect(slackText(wordingOf(event, 'https://a.example')).split('\n')).toEqual([
    'shop is at risk:',
    '• &lt;!channel&gt; &amp; more. See "pgmuster fleet status shop" for why.',
    'https://a.example/clusters/shop',
  ]);
});
