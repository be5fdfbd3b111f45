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
    await writeFile(file, stringify(settings, { version: '1.1' }), { mode: 0o600 });
    if (sandbox.owner) await chown(file, sandbox.owner.uid, sandbox.owner.gid);

    const scheme = options.restapi?.['certfile'] ? 'https' : 'http';
    const node = new PatroniNode(sandbox, name, cluster, `${scheme}://${api}`, file);
    node.launch();
    return node;
  }

  launch(): void {
    // Patroni takes a server that has ended for running until it is reaped, which some inits put off.
    const args = ['-s', '--', 'setpriv', '--pdeathsig=KILL', 'patroni', this.file];
    const child = new Child('tini', args, {
      ...this.sandbox.owner,
      env: cleanEnvironment(),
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
