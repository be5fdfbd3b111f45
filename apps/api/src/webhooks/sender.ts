import { createHmac, hash } from 'node:crypto';

import { Injectable } from '@nestjs/common';

import { SECOND } from '#common/units';
import { formatPublicKey } from '#workflows/signing';

import type { WebhookRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { reasonOf } from '../http/failure-reason.js';
import { parseAddress, type Address } from './address.js';
import type { WebhookEvent } from './event.js';
import { sendMail } from './mail.js';
import { pagerDutyEvents } from './pagerduty.js';
import { oneLine, slackText, wordingOf } from './wording.js';

export const SECRET_PREFIX = 'whsec_';

/** How long one attempt may take. */
export const TIMEOUT = 10 * SECOND;

/** Makes one attempt to send an event, in the form that its webhook takes. */
@Injectable()
export class Sender {
  constructor(private readonly foundation: Foundation) {}

  /** Returns null if it was taken, and else why not, in words that hold no secret. */
  async send(webhook: WebhookRow, id: string, event: WebhookEvent): Promise<string | null> {
    const address = parseAddress(webhook.url, webhook.format);
    const signal = AbortSignal.timeout(TIMEOUT);
    try {
      await this.sendTo(address, { id, event, secret: webhook.secret }, signal);
      return null;
    } catch (error) {
      if (signal.aborted) return `it has not answered within ${TIMEOUT / SECOND} seconds`;
      const reason = reasonOf(error);
      return oneLine('url' in address ? reason.replaceAll(address.url, '(its URL)') : reason, 300);
    }
  }

  private async sendTo(
    address: Address,
    { id, event, secret }: { id: string; event: WebhookEvent; secret: string },
    signal: AbortSignal,
  ): Promise<void> {
    const { settings, signingKey } = this.foundation;
    const wording = wordingOf(event, settings.publicUrl);

    if (address.format === 'mail') {
      if (!settings.smtp) throw new Error('the server has no PGMUSTER_SMTP_URL');
      const letter = { id, to: address.mailbox, timestamp: event.timestamp, wording };
      return sendMail(settings.smtp, letter, signal);
    }
    if (address.format === 'pagerduty') {
      // The key outlasts a recovery of the server, so that one can still resolve the open alerts.
      const fleet = hash('sha256', formatPublicKey(signingKey)).slice(0, 8);
      const route = { routingKey: address.routingKey, fleet };
      for (const request of pagerDutyEvents(event, wording, route)) {
        await post(address.url, JSON.stringify(request), {}, signal);
      }
      return;
    }
    const body = JSON.stringify(address.format === 'slack' ? { text: slackText(wording) } : event);
    await post(address.url, body, signatureHeaders(secret, id, body), signal);
  }
}

/** As Standard Webhooks has them. */
function signatureHeaders(secret: string, id: string, body: string): Record<string, string> {
  const timestamp = String(Math.floor(Date.now() / SECOND));
  const key = Buffer.from(secret.slice(SECRET_PREFIX.length), 'base64');
  const signature = createHmac('sha256', key).update(`${id}.${timestamp}.${body}`).digest('base64');
  return {
    'webhook-id': id,
    'webhook-timestamp': timestamp,
    'webhook-signature': `v1,${signature}`,
  };
}

async function post(
  url: string,
  body: string,
  headers: Record<string, string>,
  signal: AbortSignal,
): Promise<void> {
  const response = await fetch(url, {
    method: 'POST',
    headers: { 'content-type': 'application/json', ...headers },
    body,
    redirect: 'manual',
    signal,
  });
  await response.body?.cancel();
  if (!response.ok) throw new Error(`it answered ${response.status}`);
}
