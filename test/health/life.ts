import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { parse, stringify } from 'yaml';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import { MINUTE } from '#common/units';
import { quoteConfValue } from '#postgres/conf/conf-file';

import type { Child } from '../../sandbox/child.js';
import { clusterEntry, type Fleet } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import type { Dice } from '../../torture/dice.js';
import type { Site } from '../support/site.js';

/** The promise: so soon after a harm, the fleet says so. */
const NOTICED_WITHIN = 2 * MINUTE;

/** One cluster of a fleet, with its own agent, to which harm is done. */
export class Life {
  readonly story: string[] = [];
  agent!: Child;

  /** The last row whose WAL segment the server has closed. A restore must have it. */
  private promised = 0;
  private spareAgent: Child | undefined;

  constructor(
    readonly name: string,
    readonly fleet: Fleet,
    /** The fleet's own sandbox has the agents' files. */
    private readonly fileOf: (agent: string) => string,
    readonly site: Site,
    readonly dice: Dice,
    readonly alerts: () => Array<{ type: string; data }>,
    readonly entry: object = {
      ...clusterEntry(site.cluster, site.repository),
      arclogPath: undefined,
      jobs: 1,
    },
  ) {}

  async begin() {
    await this.site.sql('CREATE TABLE marks (id int)');
    await this.site.backUp('full');
    await this.commit();
    await this.site.backUp('incremental');
    await this.commit();
    await this.setPolicy();
    await this.startAgent();
    await this.becomesOk();
  }

  /** Commits a row and closes its segment, and returns that one's name. */
  async commit({ archived = true } = {}) {
    await this.site.sql(`INSERT INTO marks VALUES (${++this.promised})`);
    if (archived) return this.site.archiveWal();
    return this.site.cluster.value('SELECT pg_walfile_name(pg_switch_wal())');
  }

  /** Changes a setting of the server, and returns the function that changes it back. */
  async set(name: string, value: string, { restart = false } = {}) {
    const { cluster } = this.site;
    const apply = async (text: string) => {
      await cluster.sql([
        `ALTER SYSTEM SET ${name} = E${quoteConfValue(text)}`,
        'SELECT pg_reload_conf()',
      ]);
      if (restart) await cluster.stop().then(() => cluster.start());
      await cluster.waitUntil(`current_setting('${name}') = E${quoteConfValue(text)}`);
    };
    const before = await cluster.value(`SHOW ${name}`);
    await apply(value);
    return () => apply(before);
  }

  setPolicy(more = {}) {
    const policy = { cluster: this.name, backupsElsewhere: true, rpo: '1h', ...more };
    return this.fleet.send('PUT', `/v1/policies/${this.name}`, policy);
  }

  async startAgent(env = {}) {
    await this.agent?.kill('SIGTERM');
    const file = {
      scratchPath: await this.site.sandbox.directory('scratch'),
      clusters: { [this.name]: this.entry },
    };
    this.agent = await this.fleet.startAgent(`${this.name}-a`, file, env);
  }

  /** Changes its entry in the agent's file, and returns the function that changes it back. */
  async edit(change: object, others = {}) {
    const agent = `${this.name}-a`;
    await this.rewrite(agent, this.agent, { [this.name]: { ...this.entry, ...change }, ...others });
    return () => this.rewrite(agent, this.agent, { [this.name]: this.entry });
  }

  /** Has a second agent serve the cluster, and returns the function that ends that. */
  async serveToo(entry: object) {
    const agent = `${this.name}-b`;
    const clusters = { [this.name]: entry };
    if (this.spareAgent) await this.rewrite(agent, this.spareAgent, clusters);
    else this.spareAgent = await this.fleet.startAgent(agent, { clusters });
    return () => this.rewrite(agent, this.spareAgent!, {});
  }

  private async rewrite(name: string, agent: Child, clusters: object) {
    const file = parse(readFileSync(this.fileOf(name), 'utf8'));
    writeFileSync(this.fileOf(name), stringify({ ...file, clusters }));
    const readings = () => (agent.stdout + agent.stderr).split('has read its file again').length;
    const before = readings();
    agent.process.kill('SIGHUP');
    await waitFor('the agent to read its file', () => readings() > before);
  }

  /** Drills a copy of the repository, since what a drill finds is noted there, and would help the judge. */
  async drillRestores() {
    const { site } = this;
    const copy = site.sandbox.path('drilled');
    cpSync(site.repository, copy, { recursive: true });
    const { code, stderr } = await site.run(
      'drill',
      `--backup-path=${copy}`,
      `--scratch=${await site.sandbox.directory('scratch')}`,
      `--check-sql=SELECT max(id) >= ${this.promised} FROM marks`,
    );
    rmSync(copy, { recursive: true });
    this.story.push(
      code === 0 ? 'a drill restores it' : `a drill fails: ${/^ERROR.*/m.exec(stderr)?.[0]}`,
    );
    return code === 0;
  }

  cluster(name = this.name) {
    return this.fleet.get<ClusterDto>(`/v1/clusters/${name}`);
  }

  /** Waits for two minutes at most, and then fails with the story so far. */
  async until<T>(what: string, probe: (cluster: ClusterDto) => T | Promise<T>) {
    for (const deadline = Date.now() + NOTICED_WITHIN; ; await sleep(400)) {
      const cluster = await this.cluster();
      const found = await probe(cluster);
      if (found) return found;
      if (Date.now() > deadline) {
        throw new Error(
          `gave up waiting for ${what}. The health is ${JSON.stringify(cluster.health)}`,
        );
      }
    }
  }

  shows(code: string, text = /./) {
    return this.until(`${code} ${text}`, ({ health }) =>
      health.reasons.find((reason) => reason.code === code && text.test(reason.message)),
    );
  }

  becomesOk() {
    return this.until('ok', ({ health }) => health.status === 'ok');
  }

  /** The events that the webhook has got for this cluster. */
  events(name = this.name) {
    return this.alerts().filter(({ data }) => data.cluster === name);
  }
}
