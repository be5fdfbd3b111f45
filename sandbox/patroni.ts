import { chown, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { stringify } from 'yaml';

import { Child, cleanEnvironment } from './child.js';
import { Cluster } from './cluster.js';
import { reservePort } from './ports.js';
import type { Sandbox } from './sandbox.js';
import { waitFor } from './wait.js';

type Tree = Record<string, unknown>;

/** Returns its address. */
export async function startEtcd(sandbox: Sandbox): Promise<string> {
  const [client, peer] = [
    `127.0.0.1:${await reservePort()}`,
    `http://127.0.0.1:${await reservePort()}`,
  ];
  const args = [
    `--data-dir=${sandbox.path('etcd')}`,
    `--listen-client-urls=http://${client}`,
    `--advertise-client-urls=http://${client}`,
    `--listen-peer-urls=${peer}`,
    `--initial-advertise-peer-urls=${peer}`,
    `--initial-cluster=default=${peer}`,
  ];
  await sandbox
    .use(new Child('etcd', args))
    .printed(/serving insecure client requests|serving client traffic/);
  return client;
}

export interface NodeOptions {
  readonly scope: string;
  readonly etcd: string;
  readonly pgBin: string;
  /** Merged into these sections of its file. */
  readonly dcs?: Tree;
  readonly parameters?: Tree;
  readonly bootstrap?: Tree;
  readonly postgresql?: Tree;
  readonly restapi?: Tree;
  readonly ctl?: Tree;
  readonly tags?: Tree;
  /** Patroni then gets a folder of two files, and its API's login in variables. */
  readonly inParts?: boolean;
}

/** A real Patroni on loopback, with its server. */
export class PatroniNode {
  process!: Child;

  private constructor(
    private readonly sandbox: Sandbox,
    readonly name: string,
    readonly cluster: Cluster,
    readonly url: string,
    readonly file: string,
    private readonly given: { path: string; env: NodeJS.ProcessEnv },
  ) {}

  static async start(sandbox: Sandbox, name: string, options: NodeOptions): Promise<PatroniNode> {
    const { scope, etcd, pgBin } = options;
    const home = await sandbox.directory(name);
    const [api, port] = [`127.0.0.1:${await reservePort()}`, await reservePort()];
    const cluster = new Cluster(pgBin, join(home, 'data'), port, join(home, 'server.log'), '');
    const parameters = {
      fsync: 'off',
      shared_buffers: '16MB',
      wal_keep_size: '64MB',
      wal_retrieve_retry_interval: '500ms',
      ...options.parameters,
    };

    const settings = {
      scope,
      name,
      etcd3: { host: etcd },
      restapi: { listen: api, connect_address: api, ...options.restapi },
      ...(options.ctl && { ctl: options.ctl }),
      ...(options.tags && { tags: options.tags }),
      watchdog: { mode: 'off' },
      bootstrap: {
        dcs: {
          loop_wait: 1,
          ttl: 20,
          retry_timeout: 8,
          postgresql: { use_pg_rewind: true, parameters },
          ...options.dcs,
        },
        initdb: [
          'data-checksums',
          'no-sync',
          { 'wal-segsize': '1' },
          { locale: 'C' },
          { auth: 'trust' },
        ],
        ...options.bootstrap,
      },
      postgresql: {
        listen: `127.0.0.1:${port}`,
        connect_address: `127.0.0.1:${port}`,
        data_dir: cluster.pgdata,
        bin_dir: pgBin,
        pgpass: join(home, 'pgpass'),
        authentication: {
          superuser: { username: 'postgres' },
          replication: { username: 'postgres' },
        },
        parameters: { unix_socket_directories: '' },
        basebackup: { checkpoint: 'fast' },
        ...options.postgresql,
      },
    };
    const file = join(home, 'patroni.yml');
    const write = async (path: string, tree: Tree): Promise<void> => {
      await writeFile(path, stringify(tree, { version: '1.1' }), { mode: 0o600 });
      if (sandbox.owner) await chown(path, sandbox.owner.uid, sandbox.owner.gid);
    };
    await write(file, settings);

    let given = { path: file, env: {} };
    if (options.inParts) {
      const path = await sandbox.directory(`${name}-settings`);
      const { authentication, ...restapi }: Tree = settings.restapi;
      const { bin_dir, ...postgresql } = settings.postgresql;
      await write(join(path, '10.yml'), { ...settings, restapi, postgresql });
      await write(join(path, '20.yml'), { postgresql: { bin_dir } });
      const { username, password } = { ...(authentication as Record<string, string>) };
      given = {
        path,
        env: { PATRONI_RESTAPI_USERNAME: username, PATRONI_RESTAPI_PASSWORD: password },
      };
    }

    const scheme = options.restapi?.['certfile'] ? 'https' : 'http';
    const node = new PatroniNode(sandbox, name, cluster, `${scheme}://${api}`, file, given);
    node.launch();
    return node;
  }

  launch(): void {
    // Patroni takes a server that has ended for running until it is reaped, which some inits put off.
    const args = ['-s', '--', 'setpriv', '--pdeathsig=KILL', 'patroni', this.given.path];
    const child = new Child('tini', args, {
      ...this.sandbox.owner,
      env: { ...cleanEnvironment(), ...this.given.env },
    });
    // Its server keeps the pipes open, and outlives a Patroni that is paused or killed.
    child.process.once('exit', () => {
      child.process.stdout!.destroy();
      child.process.stderr!.destroy();
    });
    this.process = this.sandbox.use(child);
  }

  patronictl(...args: string[]): Promise<string> {
    return this.sandbox.use(new Child('patronictl', ['-c', this.file, ...args])).succeeded();
  }

  /** Waits until its server takes writes, or streams. */
  async becomes(role: 'primary' | 'replica'): Promise<this> {
    const query =
      role === 'primary'
        ? 'SELECT NOT pg_is_in_recovery()'
        : `SELECT EXISTS (SELECT FROM pg_stat_wal_receiver WHERE status = 'streaming')`;
    const isThere = async (): Promise<boolean> => {
      if (!this.process.running) throw new Error(`the Patroni of ${this.name} has ended`);
      return (await this.cluster.value(query).catch(() => '')) === 'true';
    };
    await waitFor(`${this.name} to be a ${role}`, isThere).catch((error: Error) => {
      throw new Error(`${error.message}:\n${this.process.stderr.slice(-3000)}`);
    });
    return this;
  }
}
