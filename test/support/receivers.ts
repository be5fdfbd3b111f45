import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingHttpHeaders, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

import { simpleParser, type ParsedMail } from 'mailparser';
import { SMTPServer, type SMTPServerOptions } from 'smtp-server';

import type { Certificates } from '../../sandbox/certificates.js';
import type { Sandbox } from '../../sandbox/sandbox.js';

/** Listens on loopback until the sandbox ends, and returns the port. */
export async function listen(sandbox: Sandbox, server: Server, port = 0) {
  await once(server.listen(port, '127.0.0.1'), 'listening');
  sandbox.use({ [Symbol.asyncDispose]: async () => server.close().closeAllConnections() });
  return (server.address() as AddressInfo).port;
}

export const SMTP_LOGIN = { user: 'alerts@example.com', password: 'p@ss word:1' };

/** A real SMTP server. By default it takes mail only after STARTTLS and `SMTP_LOGIN`. */
export async function startMailServer(
  sandbox: Sandbox,
  { cert, key }: Certificates,
  options: SMTPServerOptions = {},
) {
  const mails: Array<ParsedMail & { recipients: string[]; isSecure: boolean }> = [];
  const logins: string[] = [];
  const server = new SMTPServer({
    cert: readFileSync(cert),
    key: readFileSync(key),
    disableReverseLookup: true,
    closeTimeout: 1,
    onAuth({ username, password }, _, done) {
      logins.push(username!);
      const isGood = username === SMTP_LOGIN.user && password === SMTP_LOGIN.password;
      done(isGood ? null : new Error('Wrong password'), { user: username });
    },
    onRcptTo: ({ address }, _, done) =>
      done(address.startsWith('nobody@') ? new Error('No such user') : null),
    onData(stream, { envelope, secure }, done) {
      void simpleParser(stream).then((mail) => {
        const recipients = envelope.rcptTo.map(({ address }) => address);
        mails.push(Object.assign(mail, { recipients, isSecure: secure }));
        done();
      });
    },
    ...options,
  });
  // A client that refuses the certificate hangs up.
  server.on('error', () => {});
  await once(server.listen(0, '127.0.0.1'), 'listening');
  sandbox.use({ [Symbol.asyncDispose]: () => new Promise<void>((done) => server.close(done)) });
  return { port: (server.server.address() as AddressInfo).port, mails, logins };
}

/** The server's settings for `startMailServer`. */
export function smtpSettings(port: number, { ca }: Certificates) {
  return {
    PGMUSTER_SMTP_URL: `smtp://${encodeURIComponent(SMTP_LOGIN.user)}@127.0.0.1:${port}?ca=${ca}`,
    PGMUSTER_SMTP_PASSWORD: SMTP_LOGIN.password,
    PGMUSTER_SMTP_FROM: 'pgmuster@example.com',
  };
}

/** Takes any POST while its `status` is 200. Unlike `webhookReceiver`, it lasts for a whole file. */
export async function startReceiver(sandbox: Sandbox) {
  const receiver = {
    url: '',
    status: 200,
    taken: [] as Array<{ headers: IncomingHttpHeaders; body: string }>,
    events: () => receiver.taken.map(({ body }) => JSON.parse(body)),
  };
  const server = createServer((request, response) => {
    void text(request).then((body) => {
      if (receiver.status === 200) receiver.taken.push({ headers: request.headers, body });
      response.writeHead(receiver.status).end();
    });
  });
  receiver.url = `http://127.0.0.1:${await listen(sandbox, server)}/`;
  return receiver;
}

/**
 * Stands in for PagerDuty's Events API v2, as its documentation describes that. A second trigger
 * only adds to an open alert, and a resolution of an alert that is not open is dropped.
 */
export async function startPagerDuty(sandbox: Sandbox) {
  const key = 'R0123456789ABCDEFGHIJKLMNOPQRSTU';
  const alerts: Array<{ id: string; isOpen: boolean; link?: string; payload }> = [];

  const isValid = ({ routing_key, event_action, dedup_key, payload }) =>
    routing_key === key &&
    /^.{1,255}$/.test(dedup_key ?? '') &&
    (event_action === 'resolve' ||
      (event_action === 'trigger' &&
        /^.{1,1024}$/.test(payload?.summary ?? '') &&
        Boolean(payload.source) &&
        ['critical', 'error', 'warning', 'info'].includes(payload.severity)));

  const server = createServer((request, response) => {
    void text(request).then((body) => {
      const event = JSON.parse(body);
      if (request.url !== '/v2/enqueue' || !isValid(event)) return response.writeHead(400).end();

      const open = alerts.find(({ id, isOpen }) => isOpen && id === event.dedup_key);
      if (open) open.isOpen = event.event_action === 'trigger';
      else if (event.event_action === 'trigger') {
        const { dedup_key: id, client_url: link, payload } = event;
        alerts.push({ id, isOpen: true, link, payload });
      }
      return response.writeHead(202).end(JSON.stringify({ status: 'success' }));
    });
  });
  const endpoint = `http://127.0.0.1:${await listen(sandbox, server)}/v2/enqueue`;
  return {
    key,
    endpoint,
    url: `pagerduty:${key}?url=${endpoint}`,
    alerts,
    /** Each alert of one source, as "critical open" or "warning resolved". */
    of: (source: string) =>
      alerts
        .filter(({ payload }) => payload.source === source)
        .map(({ payload, isOpen }) => `${payload.severity} ${isOpen ? 'open' : 'resolved'}`),
  };
}
