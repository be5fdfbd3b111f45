import { randomBytes } from 'node:crypto';
import { chown, readFile, writeFile } from 'node:fs/promises';

import { stringify } from 'yaml';

import type { AgentDto } from '#api/agents/agent.dto';
import type { Page } from '#api/http/paging';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { MINUTE } from '#common/units';

import { Child } from './child.js';
import type { Cluster } from './cluster.js';
import type { Sandbox } from './sandbox.js';
import { waitFor } from './wait.js';

/** A cluster's entry in an agent file. */
export function clusterEntry(cluster: Cluster, backupPath: string): Record<string, unknown> {
  const { pgdata, arclogPath, pgBin, port } = cluster;
  return {
    backupPath,
    pgdata,
    arclogPath,
    pgBin,
    host: '127.0.0.1',
    port,
    username: 'postgres',
    dbname: 'postgres',
  };
}

/** Starts pgmuster. */
export type Launcher = (args: readonly string[], env: NodeJS.ProcessEnv) => Child;

/** A real API process, its agents, and a client for it. */
export class Fleet {
  readonly token: string = randomBytes(16).toString('hex');
  url = '';
  server: Child | undefined;

  private constructor(
    private readonly sandbox: Sandbox,
    private readonly env: NodeJS.ProcessEnv,
    private readonly launch: Launcher,
  ) {}

  /** `env` may name a queue or a database; the embedded ones are used otherwise. */
  static async start(
    sandbox: Sandbox,
    env: NodeJS.ProcessEnv = {},
    launch: Launcher = (args, variables) => Child.pgmuster(args, variables),
  ): Promise<Fleet> {
    const fleet = new Fleet(sandbox, env, launch);
    await fleet.startServer();
    return fleet;
  }

  async startServer(more: NodeJS.ProcessEnv = {}, args: readonly string[] = []): Promise<void> {
    this.server = this.launchServer(more, args);
    this.url = (await this.server.printed(/^listening on (\S+)\n/m))[1]!;
  }

  /** A server with the fleet's settings, which is not waited for and which the client does not use. */
  launchServer(more: NodeJS.ProcessEnv = {}, args: readonly string[] = []): Child {
    const env = {
      PGMUSTER_HOME: this.sandbox.path('api'),
      PGMUSTER_PORT: '0',
      PGMUSTER_ADMIN_TOKEN: this.token,
      ...this.env,
      ...more,
    };
    return this.sandbox.use(this.launch(['server', ...args], env));
  }

  async queueUrl(): Promise<string> {
    const given = this.env.PGMUSTER_QUEUE_URL ?? this.env.PGMUSTER_DATABASE_URL;
    return given ?? (await readFile(this.sandbox.path('api', 'queue-url'), 'utf8')).trim();
  }

  /** Writes an agent file, starts the agent, and waits until the API has heard from it. */
  async startAgent(name: string, file: object, env: NodeJS.ProcessEnv = {}): Promise<Child> {
    const path = this.sandbox.path(`${name}.yaml`);
    const { key } = await this.get<{ key: string }>('/v1/server-key');
    await writeFile(
      path,
      stringify({
        name,
        queue: await this.queueUrl(),
        serverKey: key,
        statePath: this.sandbox.path('agents'),
        ...file,
      }),
      { mode: 0o600 },
    );
    const { owner } = this.sandbox;
    if (owner) await chown(path, owner.uid, owner.gid);

    const since = new Date().toISOString();
    const agent = this.sandbox.use(this.launch(['agent', '--config', path], env));
    await agent.printed(/serving/);
    await waitFor(`the agent ${name}`, async () => {
      const { items } = await this.get<Page<AgentDto>>('/v1/agents');
      return items.some((item) => item.name === name && item.lastSeenAt > since);
    });
    return agent;
  }

  request(
    method: string,
    path: string,
    body?: unknown,
    headers: Record<string, string> = {},
  ): Promise<Response> {
    return fetch(this.url + path, {
      method,
      headers: {
        authorization: `Bearer ${this.token}`,
        'content-type': 'application/json',
        ...headers,
      },
      ...(body !== undefined && { body: typeof body === 'string' ? body : JSON.stringify(body) }),
    });
  }

  /** The body of a reply that is no error. */
  async send<T>(method: string, path: string, body?: object): Promise<T> {
    const response = await this.request(method, path, body);
    if (!response.ok) {
      throw new Error(`${response.url} answered ${response.status}: ${await response.text()}`);
    }
    return (response.status === 204 ? undefined : await response.json()) as T;
  }

  get<T>(path: string): Promise<T> {
    return this.send('GET', path);
  }

  /** Runs "pgmuster fleet". */
  command(...args: string[]): Child {
    return this.sandbox.use(
      this.launch(['fleet', ...args], { PGMUSTER_URL: this.url, PGMUSTER_TOKEN: this.token }),
    );
  }

  /** Starts a workflow, such as "orders/backups". */
  post(path: string, body: object = {}): Promise<WorkflowDto> {
    return this.send('POST', `/v1/clusters/${path}`, body);
  }

  watch({ id }: { id: string }, until: (workflow: WorkflowDto) => boolean): Promise<WorkflowDto> {
    const probe = async (): Promise<WorkflowDto | false> => {
      const workflow = await this.get<WorkflowDto>(`/v1/workflows/${id}`);
      return until(workflow) && workflow;
    };
    return waitFor(`workflow ${id}`, probe, 5 * MINUTE);
  }

  finished(workflow: { id: string }): Promise<WorkflowDto> {
    return this.watch(workflow, ({ finishedAt }) => finishedAt !== null);
  }

  /** Runs a workflow to its end, and throws unless it succeeds. */
  async run(path: string, body: object = {}): Promise<WorkflowDto> {
    const workflow = await this.finished(await this.post(path, body));
    if (workflow.state !== 'succeeded') {
      throw new Error(`${path} failed: ${JSON.stringify(workflow.error)}`);
    }
    return workflow;
  }
}
