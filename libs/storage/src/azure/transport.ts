import * as http from 'node:http';
import * as https from 'node:https';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';

import type { HttpOperationResponse, IHttpClient, WebResource } from '@azure/storage-blob';

import { SECOND } from '#common/units';

import { trusting } from '../remote/authority.js';
import { incompleteReply } from '../remote/failures.js';
import { STALL_LIMIT } from '../s3/bodies.js';
import { heldBack } from '../remote/held-back.js';

const CONNECT_LIMIT = 10 * SECOND;

/**
 * Carries the SDK's signed requests. The SDK's own client never drops a connection that has
 * stalled, and cannot hold back the end of a body.
 */
export class Transport implements IHttpClient {
  private readonly agent: http.Agent;
  private readonly request: typeof http.request;

  constructor(endpoint: string, caFile: string | undefined) {
    const isSecure = /^https:/i.test(endpoint);
    const pool = { keepAlive: true, maxSockets: 64, timeout: CONNECT_LIMIT, proxyEnv: process.env };
    this.request = isSecure ? https.request : http.request;
    this.agent = isSecure
      ? new https.Agent({
          ...pool,
          ...(caFile && { secureContext: trusting(caFile, 'caFile in the address') }),
        })
      : new http.Agent(pool);
  }

  async sendRequest(request: WebResource): Promise<HttpOperationResponse> {
    const [reply, body] = await this.exchange(request);
    const status = reply.statusCode!;

    // The SDK does not export its class of headers, so the reply's are made from the request's.
    const headers = request.headers.clone();
    for (const name of headers.headerNames()) headers.remove(name);
    for (const [name, text] of Object.entries(reply.headers)) headers.set(name, String(text));

    return request.streamResponseStatusCodes?.has(status)
      ? { request, status, headers, readableStreamBody: Readable.from([body]) }
      : { request, status, headers, bodyAsText: body.toString() };
  }

  private async exchange(request: WebResource): Promise<[http.IncomingMessage, Buffer]> {
    const { url, method, headers, abortSignal } = request;
    const body = request.body as Buffer | string | undefined;
    const sent = this.request(url, { method, headers: headers.rawHeaders(), agent: this.agent });
    const { promise, resolve, reject } = Promise.withResolvers<[http.IncomingMessage, Buffer]>();
    const abort = (): void => reject(new Error('the request was given up'));

    sent.on('error', reject);
    sent.setTimeout(STALL_LIMIT, () => reject(new Error('the connection has stalled')));
    sent.on('response', (reply) => {
      (method === 'HEAD' ? buffer(reply) : wholeBody(reply)).then(
        (bytes) => resolve([reply, bytes]),
        reject,
      );
    });
    abortSignal?.addEventListener('abort', abort);

    const gate = Buffer.isBuffer(body) ? heldBack.get(body) : undefined;
    if (abortSignal?.aborted) abort();
    else if (Buffer.isBuffer(body) && gate) {
      sent.write(body.subarray(0, -1));
      gate.then(() => sent.destroyed || sent.end(body.subarray(-1)), abort);
    } else sent.end(body);

    try {
      const exchanged = await promise;
      // After an early refusal, the rest of the body is of no use.
      if (!sent.writableEnded) sent.destroy();
      return exchanged;
    } catch (error) {
      sent.destroy();
      throw error;
    } finally {
      abortSignal?.removeEventListener('abort', abort);
    }
  }
}

/** In memory of its own, which can be handed to another thread. */
async function wholeBody(reply: http.IncomingMessage): Promise<Buffer> {
  const announced = reply.headers['content-length'];
  if (announced === undefined) return buffer(reply);

  const whole = Buffer.allocUnsafeSlow(Number(announced));
  let length = 0;
  for await (const piece of reply as AsyncIterable<Buffer>) length += piece.copy(whole, length);
  if (length !== whole.length) throw incompleteReply('was cut short');
  return whole;
}
