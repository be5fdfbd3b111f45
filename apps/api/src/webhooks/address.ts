import { PgmusterError } from '#common/errors';

export const WEBHOOK_FORMATS = ['json', 'slack', 'mail', 'pagerduty'] as const;
export type WebhookFormat = (typeof WEBHOOK_FORMATS)[number];

/** Where a webhook's events go, and in which form. */
export type Address =
  | { readonly format: 'json' | 'slack'; readonly url: string }
  | { readonly format: 'mail'; readonly mailbox: string }
  | { readonly format: 'pagerduty'; readonly url: string; readonly routingKey: string };

const PAGERDUTY_URL = 'https://events.pagerduty.com/v2/enqueue';

const MAILBOX = /^[\w.!#$%&'*+/=^`{|}~-]{1,64}@[a-z\d]([a-z\d.-]{0,251}[a-z\d])?$/i;

/** Reads a webhook's `url`. That is often its credential, so no error repeats it. */
export function parseAddress(url: string, format?: WebhookFormat): Address {
  const address = addressOf(url, format === 'slack' ? 'slack' : 'json');
  if (format === undefined || format === address.format) return address;
  throw refusal(
    `the format ${format} does not go with this address`,
    'json and slack take an http or https URL, mail takes mailto:ADDRESS, and pagerduty takes pagerduty:KEY.',
  );
}

/** As much of an address as a reply may show. */
export function originOf(address: Address): string {
  return address.format === 'mail' ? `mailto:${address.mailbox}` : new URL(address.url).origin;
}

export function isMailbox(text: string): boolean {
  return MAILBOX.test(text);
}

function addressOf(url: string, webFormat: 'json' | 'slack'): Address {
  const [, scheme = '', rest = ''] = /^(\w+):(.*)$/s.exec(url) ?? [];
  if (scheme.toLowerCase() === 'mailto') return mailAddress(rest);
  if (scheme.toLowerCase() === 'pagerduty') return pagerDutyAddress(rest);
  if (isWebUrl(url)) return { format: webFormat, url };
  throw refusal(
    'that is no address for alerts',
    'Give an http or https URL without a user name, mailto:ADDRESS or pagerduty:KEY.',
  );
}

/** One mailbox only: with several, a retry for one that refuses would repeat the mail to the others. */
function mailAddress(mailbox: string): Address {
  if (isMailbox(mailbox)) return { format: 'mail', mailbox };
  throw refusal(
    'that is not one mail address',
    'Give one plain address, such as dba@example.com. For several people, use a mailing list or add an alert for each.',
  );
}

function pagerDutyAddress(text: string): Address {
  const [, routingKey, url = PAGERDUTY_URL] = /^(\w{32})(?:\?url=(.*))?$/s.exec(text) ?? [];
  if (routingKey === undefined) {
    throw refusal(
      'that is no integration key of PagerDuty',
      'Give the 32 characters of the key of an "Events API v2" integration.',
    );
  }
  if (isWebUrl(url)) return { format: 'pagerduty', url, routingKey };
  throw refusal(
    "that is no URL for PagerDuty's events",
    'Give one such as https://events.eu.pagerduty.com/v2/enqueue, or leave it out.',
  );
}

function isWebUrl(text: string): boolean {
  const url = /^[\x21-\x7e]{1,2000}$/.test(text) ? URL.parse(text) : null;
  return url !== null && /^https?:$/.test(url.protocol) && url.username + url.password === '';
}

function refusal(message: string, hint: string): PgmusterError {
  return new PgmusterError('INVALID_REQUEST', message, { hint });
}
