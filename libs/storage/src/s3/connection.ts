import { hash } from 'node:crypto';
import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import { Readable } from 'node:stream';

import { S3 } from '@aws-sdk/client-s3';

import { SECOND } from '#common/units';

import { trusting } from '../remote/authority.js';
import { noteActions } from './actions.js';
import { heldBack } from '../remote/held-back.js';
import { STALL_LIMIT } from './bodies.js';
import type { S3Location } from './s3-location.js';

interface Request {
  readonly protocol: string;
  readonly headers: Record<string, string>;
  readonly query: Record<string, string>;
  body: string | Uint8Array | Readable;
}

/** The client passes this on to the providers of credentials, though its type does not say so. */
const READ_FILES_ANEW = { ignoreCache: true };

export function connect(location: S3Location): S3 {
  const { endpoint, region, addressing, caFile, profile, singleWriter } = location;
  const pool = { keepAlive: true, maxSockets: 64, proxyEnv: process.env };
  const s3 = new S3({
    endpoint,
    profile,
    region: region ?? (endpoint === undefined ? undefined : 'us-east-1'),
    forcePathStyle: addressing === undefined ? endpoint !== undefined : addressing === 'path',
    maxAttempts: 1,
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    expectContinueHeader: false,
    ...READ_FILES_ANEW,
    requestHandler: {
      connectionTimeout: 10 * SECOND,
      socketTimeout: STALL_LIMIT,
      httpAgent: new HttpAgent(pool),
      httpsAgent: new HttpsAgent({
        ...pool,
        ...(caFile && {
          secureContext: trusting(caFile, 'caFile in the address, or AWS_CA_BUNDLE,'),
        }),
      }),
    },
  });

  // Older S3-compatible stores want Content-MD5 on a batch delete, and Object Lock wants it on every upload.
  s3.middlewareStack.add(
    (next, { commandName = '' }) =>
      (args) => {
        if (/^(DeleteObjects|PutObject(Retention)?|UploadPart)Command$/.test(commandName)) {
          const { headers, body, protocol } = args.request as Request;
          headers['content-md5'] = hash('md5', body as string | Uint8Array, 'base64');
          // The signature covers that digest, and TLS the bytes, so they need no second one.
          if (protocol === 'https:' && typeof body !== 'string') {
            headers['x-amz-content-sha256'] = 'UNSIGNED-PAYLOAD';
          }
        }
        return next(args);
      },
    { step: 'build' },
  );
  if (singleWriter) {
    s3.middlewareStack.add(
      (next) => (args) => {
        leaveOutExtras(args.request as Request);
        return next(args);
      },
      // After the SDK has added them, and before it signs.
      { step: 'build', priority: 'low' },
    );
  }
  s3.middlewareStack.add(
    (next) => (args) => {
      const request = args.request as Request;
      const gate = request.body instanceof Uint8Array && heldBack.get(request.body);
      if (gate) request.body = Readable.from(gated(request.body as Uint8Array, gate));
      return next(args);
    },
    { step: 'deserialize', priority: 'low' },
  );
  s3.middlewareStack.add(
    (next, { commandName = '' }) =>
      (args) =>
        next(args).catch((error: unknown) => {
          noteActions(error, commandName, args.input);
          throw error;
        }),
    { step: 'initialize' },
  );
  return s3;
}

/**
 * A store without conditional puts tends to refuse Amazon's other additions too: the checksum that
 * the SDK insists on for a batch delete or a lock, and the name of the call in the query. Content-MD5
 * still guards each body.
 */
function leaveOutExtras({ headers, query }: Request): void {
  for (const name of Object.keys(headers)) {
    if (/^x-amz-(sdk-)?checksum-/i.test(name)) delete headers[name];
  }
  delete query['x-id'];
}

/** A gate that fails leaves the body open, until its request is aborted. */
async function* gated(body: Uint8Array, gate: Promise<unknown>): AsyncGenerator<Uint8Array> {
  yield body.subarray(0, -1);
  await gate.catch(() => new Promise(() => {}));
  yield body.subarray(-1);
}
