import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import {
  createServer,
  request,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  type ServerResponse,
} from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

import { buildApp } from 'fauxqs';

import type { Sandbox } from './sandbox.js';

const BUCKET = 'backups';

export interface S3Call {
  readonly method: string;
  /** Within the bucket. */
  readonly key: string;
  readonly query: URLSearchParams;
  readonly headers: OutgoingHttpHeaders;
  readonly body: Buffer;
}

export interface S3Reply {
  readonly status: number;
  readonly headers?: OutgoingHttpHeaders;
  readonly body?: Buffer | string;
  /** The connection breaks after this many bytes of the body; with 0, before the headers. */
  readonly cutAfter?: number;
  /** Nothing more comes after this many bytes of the body. */
  readonly stallAfter?: number;
}

export type Fault = (
  call: S3Call,
  pass: (call: S3Call) => Promise<S3Reply>,
) => S3Reply | Promise<S3Reply>;

/** An S3 emulator on loopback, behind a proxy that counts calls and can get in their way. */
export class S3Server implements AsyncDisposable {
  fault: Fault | undefined;
  /** How this store differs from the emulator. A call meets `fault` first, and then each of these. */
  readonly ways: Fault[] = [];
  readonly calls: Array<Omit<S3Call, 'body'>> = [];
  /** The keys of the unfinished multipart uploads, by id. The emulator does not list them. */
  readonly uploads = new Map<string, string>();

  private readonly emulator = buildApp({ logger: false });
  private readonly proxy = createServer((incoming, outgoing) => {
    this.serve(incoming, outgoing).catch(() => outgoing.destroy());
  });

  private constructor(private readonly credentialsFile: string) {}

  static async start(sandbox: Sandbox): Promise<S3Server> {
    const server = sandbox.use(new S3Server(sandbox.path('aws-credentials')));
    await writeFile(
      server.credentialsFile,
      '[default]\naws_access_key_id = test\naws_secret_access_key = not-a-real-secret\n',
    );
    await server.emulator.listen({ host: '127.0.0.1', port: 0 });
    await once(server.proxy.listen(0, '127.0.0.1'), 'listening');
    await server.direct('PUT', '');
    return server;
  }

  /** With these the SDK finds its credentials, and looks nowhere else. */
  get env(): Record<string, string> {
    return {
      AWS_SHARED_CREDENTIALS_FILE: this.credentialsFile,
      AWS_CONFIG_FILE: '/dev/null',
      AWS_EC2_METADATA_DISABLED: 'true',
    };
  }

  address(prefix: string, bucket = BUCKET): string {
    const { port } = this.proxy.address() as AddressInfo;
    return `s3://${bucket}/${prefix}?endpoint=http://127.0.0.1:${port}&region=us-east-1`;
  }

  /** A call past the proxy, as a lifecycle rule or an intruder would make it. */
  direct(
    method: string,
    key: string,
    body: Buffer = Buffer.alloc(0),
    query = '',
  ): Promise<S3Reply> {
    const headers = { 'content-type': 'application/octet-stream' };
    return this.forward(BUCKET, { method, key, query: new URLSearchParams(query), headers, body });
  }

  async keys(): Promise<string[]> {
    const { body } = await this.direct('GET', '', undefined, 'list-type=2');
    return [...String(body).matchAll(/<Key>(.*?)<\/Key>/g)].map(([, key]) => key!);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.proxy.close().closeAllConnections();
    await this.emulator.close();
  }

  private async serve(incoming: IncomingMessage, outgoing: ServerResponse): Promise<void> {
    const url = new URL(incoming.url!, 'http://127.0.0.1');
    const [, bucket, ...path] = url.pathname.split('/');
    const { expect: _, ...headers } = incoming.headers;
    const head = {
      method: incoming.method!,
      key: path.join('/'),
      query: url.searchParams,
      headers,
    };
    this.calls.push(head);

    const call = { ...head, body: await buffer(incoming) };
    const through = async ([first, ...rest]: Fault[], passed: S3Call): Promise<S3Reply> =>
      first ? first(passed, (next) => through(rest, next)) : this.pass(bucket!, passed);
    const reply = await through(this.fault ? [this.fault, ...this.ways] : this.ways, call);
    if (reply.cutAfter === 0) return void outgoing.destroy();

    const body = Buffer.from(reply.body ?? '');
    const length = call.method === 'HEAD' ? {} : { 'content-length': body.length };
    outgoing.writeHead(reply.status, { ...reply.headers, ...length });
    if (reply.stallAfter !== undefined) outgoing.write(body.subarray(0, reply.stallAfter));
    else if (reply.cutAfter === undefined) outgoing.end(body);
    else outgoing.write(body.subarray(0, reply.cutAfter), () => outgoing.destroy());
  }

  private async pass(bucket: string, call: S3Call): Promise<S3Reply> {
    const { method, key, query } = call;
    if (method === 'GET' && query.has('uploads')) {
      const uploads = [...this.uploads]
        .filter(([, name]) => name.startsWith(query.get('prefix') ?? ''))
        .map(([id, name]) => `<Upload><Key>${name}</Key><UploadId>${id}</UploadId></Upload>`);
      const body = `<IsTruncated>false</IsTruncated>${uploads.join('')}`;
      return {
        status: 200,
        body: `<ListMultipartUploadsResult>${body}</ListMultipartUploadsResult>`,
      };
    }

    const reply = await this.forward(bucket, call);
    if (query.has('uploads')) {
      this.uploads.set(/<UploadId>(.*?)</.exec(String(reply.body))![1]!, key);
    } else if (method !== 'PUT' && reply.status < 300) {
      this.uploads.delete(query.get('uploadId') ?? '');
    }
    return reply;
  }

  private async forward(
    bucket: string,
    { method, key, query, headers, body }: S3Call,
  ): Promise<S3Reply> {
    const { port } = this.emulator.server.address() as AddressInfo;
    const sent = request({
      host: '127.0.0.1',
      port,
      method,
      path: `/${bucket}${key && `/${key}`}?${query.toString()}`,
      headers: { ...headers, 'content-length': body.length },
    }).end(body);

    const [reply] = (await once(sent, 'response')) as [IncomingMessage];
    const { 'transfer-encoding': _, ...kept } = reply.headers;
    return { status: reply.statusCode!, headers: kept, body: await buffer(reply) };
  }
}

export function s3Error(status: number, code: string): S3Reply {
  return {
    status,
    body: `<Error><Code>${code}</Code><Message>${code} by the proxy</Message></Error>`,
  };
}
