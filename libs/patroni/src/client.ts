import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { text } from 'node:stream/consumers';

import * as v from 'valibot';

import { PgmusterError, messageOf } from '#common/errors';
import { HOUR, SECOND } from '#common/units';

/** How to reach the Patroni that runs one server. */
export interface PatroniAccess {
  readonly url: string;
  readonly username?: string;
  readonly password?: string;
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
  /** Its name in the cluster, where that cannot be found out. */
  readonly member?: string;
}

const StatusSchema = v.object({
  state: v.string(),
  /** "master" before Patroni 4, and "primary" since. */
  role: v.string(),
  pause: v.optional(v.boolean(), false),
  database_system_identifier: v.optional(v.string()),
  /** In bytes. A primary has the first, and a replica the second. */
  xlog: v.optional(
    v.object({ location: v.nullish(v.number()), replayed_location: v.nullish(v.number()) }),
  ),
  /** `name` came with Patroni 3.2. */
  patroni: v.object({ version: v.string(), scope: v.string(), name: v.optional(v.string()) }),
});

const ClusterSchema = v.object({
  members: v.array(
    v.object({
      name: v.string(),
      role: v.string(),
      api_url: v.nullish(v.string()),
      host: v.optional(v.string()),
      port: v.optional(v.number()),
      tags: v.optional(v.unknown()),
    }),
  ),
  pause: v.optional(v.boolean(), false),
});

const ConfigSchema = v.record(v.string(), v.unknown());

export type NodeStatus = v.InferOutput<typeof StatusSchema>;
export type ClusterStatus = v.InferOutput<typeof ClusterSchema>;
export type DynamicConfig = v.InferOutput<typeof ConfigSchema>;

/** Patroni's REST API. */
export class Patroni {
  constructor(
    readonly access: PatroniAccess,
    readonly signal: AbortSignal,
    private readonly timeout = 20 * SECOND,
  ) {}

  /** Of this node. */
  status(): Promise<NodeStatus> {
    return this.read('patroni', StatusSchema);
  }

  /** Patroni asks its configuration store for this. */
  cluster(): Promise<ClusterStatus> {
    return this.read('cluster', ClusterSchema);
  }

  /** As of the node's last look at the store, which `cluster` renews. */
  config(): Promise<DynamicConfig> {
    return this.read('config', ConfigSchema);
  }

  /** Merges `change` into the settings of every member. Null removes a key. */
  async patchConfig(change: object): Promise<void> {
    await this.call('PATCH', 'config', change);
  }

  /** Throws unless Patroni takes changes from us. It changes nothing. */
  assertMayChange(): Promise<void> {
    return this.patchConfig({ pgmuster_probe: null });
  }

  /** Has Patroni start its server, or stop and start it. It does so in a pause too. */
  async restart(): Promise<void> {
    await this.call('POST', 'restart', {}, HOUR);
  }

  private async read<T>(path: string, schema: v.GenericSchema<unknown, T>): Promise<T> {
    const reply = await this.call('GET', path);
    const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), schema), reply);
    if (parsed.success) return parsed.output;
    throw this.failure(`the reply to GET /${path} is not Patroni's`, NOT_PATRONI);
  }

  private async call(
    method: string,
    path: string,
    body?: object,
    timeout = this.timeout,
  ): Promise<string> {
    const { status, reply } = await this.send(method, path, body, timeout);
    if (status < 300) return reply;

    const message = `Patroni answered ${method} /${path} with ${status}${/^[^<]/.test(reply) ? `: ${reply.slice(0, 200)}` : ''}`;
    // 409 is a race with another change, and 502 and 503 a node that is busy or has lost its store.
    if ([409, 502, 503].includes(status)) {
      throw new PgmusterError('CONNECTION_FAILED', message, {
        facts: { patroniUrl: this.access.url },
        hint: "See Patroni's log on this host.",
      });
    }
    throw this.failure(message, status === 401 || status === 403 ? NOT_ALLOWED : NOT_PATRONI);
  }

  private async send(
    method: string,
    path: string,
    body: object | undefined,
    timeout: number,
  ): Promise<{ status: number; reply: string }> {
    const { url, username, password = '', caFile, certFile, keyFile } = this.access;
    const [ca, cert, key] = await Promise.all(
      [caFile, certFile, keyFile ?? certFile].map(async (file) => file && readFile(file)),
    );
    const payload = body ? JSON.stringify(body) : '';

    try {
      const sent = (url.startsWith('https:') ? httpsRequest : httpRequest)(`${url}/${path}`, {
        method,
        headers: {
          'content-type': 'application/json',
          'content-length': Buffer.byteLength(payload),
        },
        auth: username && `${username}:${password}`,
        agent: false,
        signal: AbortSignal.any([this.signal, AbortSignal.timeout(timeout)]),
        ca,
        cert,
        key,
      }).end(payload);
      const [response] = (await once(sent, 'response')) as [IncomingMessage];
      sent.on('error', () => {});
      return { status: response.statusCode!, reply: await text(response) };
    } catch (cause) {
      this.signal.throwIfAborted();
      const problem =
        (cause as Error).name === 'AbortError' ? 'it does not answer' : messageOf(cause).trim();
      throw new PgmusterError('CONNECTION_FAILED', `cannot reach Patroni: ${problem}`, {
        facts: { patroniUrl: url },
        hint: 'Check that Patroni runs on this host, and patroniUrl. For TLS, patroniCaFile names its certificate authority, and patroniCertFile and patroniKeyFile a client certificate.',
      });
    }
  }

  failure(message: string, hint: string): PgmusterError {
    return new PgmusterError('PATRONI_FAILED', message, {
      facts: { patroniUrl: this.access.url },
      hint,
    });
  }
}

const NOT_PATRONI =
  "patroniUrl is the address of Patroni's REST API on this host, such as http://127.0.0.1:8008.";
const NOT_ALLOWED =
  "Give Patroni's restapi.authentication as patroniUsername and patroniPassword in the agent file, or in PATRONI_RESTAPI_USERNAME and PATRONI_RESTAPI_PASSWORD. Its allowlist and verify_client apply too.";
