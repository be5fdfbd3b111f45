import { text } from 'node:stream/consumers';

import type {
  DeliveryDto,
  NewWebhookDto,
  WebhookDto,
  WebhookPageDto,
} from '#api/webhooks/webhook.dto';
import { formatSelector, parseSelector } from '#common/selector';
import { formatLocalTime } from '#common/time';
import { NAME_PATTERN } from '#workflows/names';

import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import { runAction } from './actions.js';
import { operand, type FleetCall } from './call.js';

const MAX_NAMED = 10;

export function alerts(call: FleetCall): Promise<void> {
  return runAction(call, 'alerts', {
    list: { operands: 0, run: list },
    add: { operands: 2, options: ['selector', 'slack'], run: add },
    test: { operands: 1, run: test },
    deliveries: { operands: 1, run: deliveries },
    remove: { operands: 1, run: remove },
  });
}

async function list({ api, terminal }: FleetCall): Promise<void> {
  const all = await api.list<WebhookDto>('webhooks');
  terminal.result(all, () => alertsTable(all));

  // An older API does not say this.
  const { unheard = [] } = await api.call<Partial<WebhookPageDto>>('GET', 'webhooks?limit=1');
  if (unheard.length > 0) terminal.log('warning', `no alert tells of ${listOf(unheard)}`);
}

async function add(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  const [, name, address] = operands;
  // If the two are swapped, the API would write the secret into its audit log as a name.
  if (name === undefined || address === undefined || !NAME_PATTERN.test(name)) {
    throw usageError(
      'a new alert needs its NAME, which is one word, and then its URL',
      'The URL is https://..., mailto:ADDRESS or pagerduty:KEY. With -, it is read from standard input.',
    );
  }
  const url = address === '-' ? (await text(process.stdin)).trim() : address;
  const added = await api.call<NewWebhookDto>('POST', 'webhooks', {
    name,
    url,
    format: options.slack || URL.parse(url)?.hostname === 'hooks.slack.com' ? 'slack' : undefined,
    selector: options.selector === undefined ? undefined : parseSelector(options.selector),
    sendOpen: true,
  });

  const secret = added.format === 'json' ? `\nsecret (shown only this once): ${added.secret}` : '';
  terminal.result(added, () => alertsTable([added]) + secret);
  if (options.selector !== undefined && added.clusters === 0) {
    terminal.log('warning', 'no cluster has those labels yet');
  }
  terminal.log('info', `try it with "pgmuster fleet alerts test ${name}"`);
}

async function test(call: FleetCall): Promise<void> {
  const name = operand(call, 'NAME', 1);
  const sent = await call.api.call<DeliveryDto>('POST', `webhooks/${name}/test`);
  call.terminal.result(sent, () => `the test was sent to ${name}`);
}

async function deliveries(call: FleetCall): Promise<void> {
  const all = await call.api.list<DeliveryDto>(`webhooks/${operand(call, 'NAME', 1)}/deliveries`);
  call.terminal.result(all, () =>
    columns(
      ['TIME', 'STATE', 'ATTEMPTS', 'EVENT'],
      all.map(({ createdAt, state, attempts, summary, error }) => [
        formatLocalTime(Date.parse(createdAt)),
        error === null ? state : `${state} (${error})`,
        String(attempts),
        summary,
      ]),
    ),
  );
}

async function remove(call: FleetCall): Promise<void> {
  const { api, terminal } = call;
  const name = operand(call, 'NAME', 1);
  const alert = (await api.list<WebhookDto>('webhooks')).find((one) => one.name === name);
  await api.request('DELETE', `webhooks/${name}`, {});

  terminal.result(alert, () => `removed ${name}`);
  if (alert?.openAlerts?.length) {
    terminal.log('warning', `it will not be told of the recovery of ${listOf(alert.openAlerts)}`);
  }
  if (alert?.waiting) terminal.log('warning', `events that it never got: ${alert.waiting}`);
}

function alertsTable(all: readonly WebhookDto[]): string {
  return columns(
    ['NAME', 'FORMAT', 'TO', 'SELECTOR', 'STATE'],
    all.map((alert) => [
      alert.name,
      alert.format,
      alert.origin,
      formatSelector(alert.selector ?? {}) || '-',
      stateOf(alert),
    ]),
  );
}

function stateOf({ lastError, lastSentAt }: WebhookDto): string {
  if (lastError !== null) return `failing: ${lastError}`;
  return lastSentAt ? `sent ${formatLocalTime(Date.parse(lastSentAt))}` : 'nothing sent yet';
}

function listOf(names: readonly string[]): string {
  const rest = names.length - MAX_NAMED;
  return names.slice(0, MAX_NAMED).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}
