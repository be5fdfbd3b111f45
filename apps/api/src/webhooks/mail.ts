import { readFile } from 'node:fs/promises';

import { createTransport } from 'nodemailer';

import { readSecret } from '../settings/secret.js';
import type { SmtpSettings } from '../settings/smtp.js';
import type { Wording } from './wording.js';

export interface Letter {
  /** The same for each attempt, so that a mailbox can drop a mail that arrives twice. */
  readonly id: string;
  readonly to: string;
  readonly timestamp: string;
  readonly wording: Wording;
}

/** Resolves once the SMTP server has taken the mail. `timeout` limits each of its answers. */
export async function sendMail(
  { host, port, tls, caFile, login, from }: SmtpSettings,
  { id, to, timestamp, wording }: Letter,
  timeout: number,
): Promise<void> {
  const transport = createTransport({
    host,
    port,
    secure: tls === 'at once',
    requireTLS: tls === 'starttls',
    ignoreTLS: tls === 'off',
    tls: caFile === undefined ? {} : { ca: await readFile(caFile) },
    auth: login && { user: login.user, pass: await readSecret(login.password) },
    dnsTimeout: timeout,
    connectionTimeout: timeout,
    greetingTimeout: timeout,
    socketTimeout: timeout,
  });
  try {
    await transport.sendMail({
      from: { name: 'pgmuster', address: from },
      to: { name: '', address: to },
      subject: subjectOf(wording),
      text: textOf(wording, timestamp),
      messageId: `<${id}@${from.split('@')[1]}>`,
      // Keeps out-of-office replies away.
      headers: { 'Auto-Submitted': 'auto-generated' },
    });
  } finally {
    transport.close();
  }
}

/** A mail program decodes "=?charset?…?=" in a subject, so a name that looks like that is broken up. */
function subjectOf({ summary }: Wording): string {
  return `[pgmuster] ${summary.replaceAll('=?', '= ?')}`;
}

function textOf({ headline, reasons, labels, link }: Wording, timestamp: string): string {
  const facts = [`Time: ${timestamp}`, labels && `Labels: ${labels}`, link].filter(Boolean);
  const paragraphs = [`${headline}.`, ...reasons.map((reason) => `- ${reason}`), facts.join('\n')];
  return `${paragraphs.join('\n\n')}\n`;
}
