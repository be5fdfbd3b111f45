import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Agent, createServer, request, type Server } from 'node:https';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

import {
  AccountSASPermissions,
  ContainerSASPermissions,
  StorageSharedKeyCredential,
  generateAccountSASQueryParameters,
  generateBlobSASQueryParameters,
} from '@azure/storage-blob';

import { HOUR } from '#common/units';

import { startAzurite, type Azurite } from './azurite.js';
import type { Fault, S3Call as Call, S3Reply as Reply } from './s3.js';
import type { Sandbox } from './sandbox.js';

const SAS_VERSION = '2022-11-02';

/** A container in Azurite, behind a proxy that counts calls and can get in their way. */
export class AzureServer implements AsyncDisposable {
  fault: Fault | undefined;
  readonly calls: Array<Omit<Call, 'body'>> = [];
  readonly container = `backups-${randomBytes(4).toString('hex')}`;
  /** It holds the account's key, until a test writes something else into it. */
  readonly credentialsFile: string;

  private readonly proxy: Server;
  private readonly agent: Agent;
  private readonly signer: StorageSharedKeyCredential;

  private constructor(
    sandbox: Sandbox,
    readonly azurite: Azurite,
  ) {
    const { ca, cert, key } = azurite.certificates;
    this.credentialsFile = sandbox.path(`${this.container}.credentials`);
    this.signer = new StorageSharedKeyCredential(azurite.account, azurite.key);
    this.agent = new Agent({ keepAlive: true, ca: readFileSync(ca) });
    this.proxy = createServer(
      { cert: readFileSync(cert), key: readFileSync(key) },
      (incoming, outgoing) => void this.serve(incoming, outgoing).catch(() => outgoing.destroy()),
    );
  }

  /** Azurite takes seconds to start, so tests may share one. */
  static async start(sandbox: Sandbox, azurite?: Azurite): Promise<AzureServer> {
    const server = sandbox.use(new AzureServer(sandbox, azurite ?? (await startAzurite(sandbox))));
    writeFileSync(server.credentialsFile, `${server.azurite.key}\n`);
    await once(server.proxy.listen(0, '127.0.0.1'), 'listening');
    const { status, body } = await server.direct('PUT', '', undefined, 'restype=container');
    if (status !== 201) throw new Error(`Azurite has made no container: ${String(body)}`);
    return server;
  }

  /** With these the driver finds the key. One that finds no secret asks this proxy for a token, not the host. */
  get env(): Record<string, string> {
    return {
      AZURE_STORAGE_CREDENTIALS_FILE: this.credentialsFile,
      AZURE_POD_IDENTITY_AUTHORITY_HOST: `https://127.0.0.1:${this.port}`,
    };
  }

  get port(): number {
    return (this.proxy.address() as AddressInfo).port;
  }

  /** With Azurite's own port, it leads past the proxy. */
  address(prefix: string, container = this.container, port = this.port): string {
    const { account, certificates } = this.azurite;
    const endpoint = `https://127.0.0.1:${port}/${account}`;
    return `azure://${container}/${prefix}?account=${account}&endpoint=${endpoint}&caFile=${certificates.ca}`;
  }

  /** A SAS for the container, by default with the permissions that the manual asks for. */
  sas(permissions = 'rwdl', lifetime = HOUR): string {
    const values = {
      version: SAS_VERSION,
      containerName: this.container,
      permissions: ContainerSASPermissions.parse(permissions),
      expiresOn: new Date(Date.now() + lifetime),
    };
    return generateBlobSASQueryParameters(values, this.signer).toString();
  }

  /** A call past the proxy, as a lifecycle rule or another program would make it. */
  direct(
    method: string,
    key: string,
    body: Buffer = Buffer.alloc(0),
    query = '',
    headers: Call['headers'] = {},
  ): Promise<Reply> {
    const values = {
      version: SAS_VERSION,
      services: 'b',
      resourceTypes: 'sco',
      permissions: AccountSASPermissions.parse('rwdlc'),
      expiresOn: new Date(Date.now() + HOUR),
    };
    const sas = generateAccountSASQueryParameters(values, this.signer).toString();
    return this.forward(this.container, {
      method,
      key,
      query: new URLSearchParams(`${query}&${sas}`),
      headers: { 'x-ms-blob-type': 'BlockBlob', ...headers },
      body,
    });
  }

  /** `include` may be "uncommittedblobs". */
  async keys(include?: string): Promise<string[]> {
    const query = `restype=container&comp=list${include ? `&include=${include}` : ''}`;
    const { body } = await this.direct('GET', '', undefined, query);
    return [...String(body).matchAll(/<Name>(.*?)<\/Name>/g)].map(([, key]) => key!);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.proxy.close().closeAllConnections();
    this.agent.destroy();
  }

  private async serve(incoming: IncomingMessage, outgoing: ServerResponse): Promise<void> {
    const url = new URL(incoming.url!, 'https://127.0.0.1');
    const [, , container, ...path] = url.pathname.split('/');
    const { method = '', headers } = incoming;
    const head = { method, key: path.join('/'), query: url.searchParams, headers };
    this.calls.push(head);

    const call = { ...head, body: await buffer(incoming) };
    const pass = (passed: Call): Promise<Reply> => this.forward(container!, passed);
    const reply = await (this.fault ? this.fault(call, pass) : pass(call));
    if (reply.cutAfter === 0) return void outgoing.destroy();

    const body = Buffer.from(reply.body ?? '');
    const length = method === 'HEAD' ? {} : { 'content-length': body.length };
    outgoing.writeHead(reply.status, { ...reply.headers, ...length });
    if (reply.stallAfter !== undefined) outgoing.write(body.subarray(0, reply.stallAfter));
    else if (reply.cutAfter === undefined) outgoing.end(body);
    else outgoing.write(body.subarray(0, reply.cutAfter), () => outgoing.destroy());
  }

  private async forward(container: string, call: Call): Promise<Reply> {
    const { method, key, query, headers, body } = call;
    const { port, account } = this.azurite;
    const search = query.toString().replaceAll('+', '%20');
    const sent = request({
      host: '127.0.0.1',
      port,
      agent: this.agent,
      method,
      path: `/${account}/${container}${key && `/${key}`}?${search}`,
      headers: { ...headers, 'content-length': body.length },
    }).end(body);

    const [reply] = (await once(sent, 'response')) as [IncomingMessage];
    const { 'transfer-encoding': _, ...kept } = reply.headers;
    return { status: reply.statusCode!, headers: kept, body: await buffer(reply) };
  }
}

export function azureError(status: number, code: string): Reply {
  return {
    status,
    headers: { 'x-ms-error-code': code, 'content-type': 'application/xml' },
    body: `<Error><Code>${code}</Code><Message>Said by the proxy.\nRequestId:0</Message></Error>`,
  };
}
