import { expect, inject, onTestFailed } from 'vitest';

import type { ClusterDto } from '#api/clusters/cluster.dto';

import type { Child } from '../../sandbox/child.js';
import { clusterEntry, type Fleet } from '../../sandbox/fleet.js';
import { PatroniNode, startEtcd, type NodeOptions } from '../../sandbox/patroni.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { startFleet, type Backend } from './fleet.js';
import { Site, createTable, insertRows, rowsOf, testSandbox } from './site.js';

export function lacksPatroni() {
  const { patroni, etcd, debianBin, redis } = inject('parts');
  return !(patroni && etcd && debianBin && redis);
}

/** The Patroni cluster "shop", whose members push their WAL into one repository. */
export class Shop {
  readonly nodes: PatroniNode[] = [];
  readonly agents = new Map<PatroniNode, Child>();
  fleet!: Fleet;

  private constructor(
    readonly sandbox: Sandbox,
    readonly repository: string,
    readonly options: NodeOptions,
  ) {}

  /** With `bare` it has no repository, and does not archive. */
  static async create(
    count: number,
    more: Partial<NodeOptions> & { bare?: boolean; sandbox?: Sandbox } = {},
  ) {
    const sandbox = more.sandbox ?? (await testSandbox());
    const repository = `${await sandbox.directory('backups')}/shop`;
    const archive_command = `${inject('executable')} archive-push -B ${repository} %p`;
    const shop = new Shop(sandbox, repository, {
      scope: 'shop',
      etcd: await startEtcd(sandbox),
      pgBin: inject('parts').debianBin!,
      ...more,
      parameters: {
        ...(!more.bare && { archive_mode: 'on', archive_command }),
        ...more.parameters,
      },
    });

    onTestFailed(() => {
      for (const { name, process } of shop.nodes) {
        console.log(
          `${name}:\n${process.stderr
            .match(/^\d{4}-(?!.*(no action|Lock owner)).*/gm)
            ?.slice(-80)
            .join('\n')}`,
        );
      }
    });

    const first = await shop.add('primary');
    if (!more.bare) await shop.site(first).start(['init']).succeeded();
    for (let i = 1; i < count; i++) await shop.add('replica');
    return shop;
  }

  async add(role: 'primary' | 'replica', more: Partial<NodeOptions> = {}) {
    const node = await PatroniNode.start(this.sandbox, `pg${this.nodes.length + 1}`, {
      ...this.options,
      ...more,
    });
    this.nodes.push(node);
    await node.becomes(role);
    await node.process.printed(/no action\. I am|initialized a new cluster/);
    return node;
  }

  site(node = this.nodes[0]) {
    return new Site(this.sandbox, node.cluster, this.repository);
  }

  async enlist(backend: Backend = 'Redis', env = {}) {
    this.fleet = await startFleet(this.sandbox, backend, env);
    await Promise.all(this.nodes.map((node) => this.startAgent(node)));
    await this.settled();
    return this.fleet;
  }

  /** The agent of pg1 is db-pg1. One that runs is stopped first. */
  async startAgent(node: PatroniNode, env = {}, settings = {}) {
    await this.agents.get(node)?.kill('SIGTERM');
    const entry = {
      ...clusterEntry(node.cluster, this.repository),
      arclogPath: undefined,
      patroniUrl: node.url,
      jobs: 1,
      ...settings,
    };
    const agent = await this.fleet.startAgent(
      `db-${node.name}`,
      { clusters: { shop: entry } },
      { PGMUSTER_LEASE_SECONDS: '10', ...env },
    );
    this.agents.set(node, agent);
    return agent;
  }

  /** Waits until every agent has told the API of this leader, and of a standby that streams. */
  settled(leader = this.nodes[0]) {
    return waitFor('the API to know the members', async () => {
      const cluster = await this.fleet.get<ClusterDto>('/v1/clusters/shop');
      const isKnown = cluster.agents.every(
        ({ name, role, standby, patroni }) =>
          patroni?.leader === leader.name &&
          patroni.members.length === this.nodes.length &&
          (name === `db-${leader.name}` ? role === 'primary' : standby?.problem === null),
      );
      return isKnown && cluster;
    });
  }

  async switchOver(to: PatroniNode) {
    // Patroni refuses a candidate of which it has yet to hear that it runs.
    await waitFor(
      'the switchover',
      async () =>
        /Successfully/.test(
          await to
            .patronictl('switchover', 'shop', '--force', '--candidate', to.name)
            .catch(() => ''),
        ) || (await to.cluster.value('SELECT pg_is_in_recovery()').catch(() => '')) === 'false',
    );
    await to.becomes('primary');
  }

  /** A backup, a moment after it, and an accident after that. */
  async accident() {
    const { cluster } = this.nodes[0];
    await cluster.sql(['DROP TABLE IF EXISTS t', createTable('t', 1000)]);
    const { backup } = (await this.fleet.run('shop/backups', { mode: 'full' })).result as {
      backup;
    };
    await cluster.sql(insertRows('t', 1001, 1100));
    const [good, time] = [await rowsOf(cluster, 't'), await cluster.now()];
    await cluster.sql('DELETE FROM t WHERE id > 10');
    return {
      backup,
      good,
      bad: await rowsOf(cluster, 't'),
      request: { confirm: 'shop', target: { time } },
    };
  }

  async isPaused() {
    return /Maintenance mode: on/.test(await this.nodes[0].patronictl('list', 'shop'));
  }

  async primaries() {
    const states = await Promise.all(
      this.nodes.map(({ cluster }) =>
        cluster.value('SELECT pg_is_in_recovery()').catch(() => 'down'),
      ),
    );
    return this.nodes.filter((_, i) => states[i] === 'false').map(({ name }) => name);
  }

  /** Looks all the time, and returns the function that tells the most primaries that it has seen at once. */
  watchPrimaries() {
    let [most, isOn] = [0, true];
    const watching = waitFor(
      'the end of the watch',
      async () => ((most = Math.max(most, (await this.primaries()).length)), !isOn),
      Infinity,
    );
    const stop = async () => ((isOn = false), await watching, most);
    this.sandbox.use({ [Symbol.asyncDispose]: () => stop().then(() => {}) });
    return stop;
  }

  /** Every member has these rows of t, and follows the leader's next commit. Patroni is at work. */
  async expectWhole(leader: PatroniNode, rows: string) {
    await leader.becomes('primary');
    const mark = `mark_${Date.now()}`;
    await leader.cluster.sql(`CREATE TABLE ${mark} ()`);
    for (const node of this.nodes) {
      if (node !== leader) await node.becomes('replica');
      // Patroni may restart a replica that it has just started.
      const look = async () => (await node.cluster.sql(`TABLE ${mark}`), rowsOf(node.cluster, 't'));
      const found = await waitFor(`${node.name} to follow`, () => look().catch(() => undefined));
      expect([node.name, found]).toEqual([node.name, rows]);
    }
    expect(await this.isPaused()).toBe(false);
    expect(await leader.patronictl('show-config', 'shop')).not.toMatch(/pgmuster_/);
  }
}
