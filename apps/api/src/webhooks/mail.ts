import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { connect } from 'node:net';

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

/**
 * Resolves once the SMTP server has taken the mail. The connection is our own, so that `signal` ends
 * it: a mail that went out after its attempt had been given up would be sent again and again.
 */
export async function sendMail(
  { host, port, tls, caFile, login, from }: SmtpSettings,
  { id, to, timestamp, wording }: Letter,
  signal: AbortSignal,
): Promise<void> {
  const options = {
    host,
    port,
    secure: tls === 'at once',
    requireTLS: tls === 'starttls',
    ignoreTLS: tls === 'off',
    tls: caFile === undefined ? {} : { ca: await readFile(caFile) },
    auth: login && { user: login.user, pass: await readSecret(login.password) },
  };
  const mail = {
    from: { name: 'pgmuster', address: from },
    to: { name: '', address: to },
    subject: subjectOf(wording),
    text: textOf(wording, timestamp),
    messageId: `<${id}@${from.split('@')[1]}>`,
    // Keeps out-of-office replies away.
    headers: { 'Auto-Submitted': 'auto-generated' },
  };

  const connection = connect({ host, port, signal });
  const broken = new Promise<never>((_, reject) => connection.on('error', reject));
  const send = async (): Promise<void> => {
    await once(connection, 'connect');
    await createTransport({ ...options, connection }).sendMail(mail);
  };
  try {
    await Promise.race([send(), broken]);
  } finally {
    connection.destroy();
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
