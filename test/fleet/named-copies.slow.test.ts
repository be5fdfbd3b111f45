import { spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  readlinkSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import pg from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';
import { parse, stringify } from 'yaml';

import type { ClusterDto } from '#api/clusters/cluster.dto';
import { environmentOf } from '#common/process-list';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { agentFile, backUpByHand, listWorkflows, startFleet } from '../support/fleet.js';
import { HookedPgCtl } from '../support/hooked-pg-ctl.js';
import { Site } from '../support/site.js';

const PASSPHRASE = 'the secret of the repository';
const MASK = `psql -c "UPDATE people SET email = 'masked'" -c 'DELETE FROM accounts'`;

/** Keeps asking a port, and every socket in a directory but production's, for the people's addresses. */
function snoop(port: number, sockets: string, productionPort: number) {
  const seen = new Set<string>();
  const stop = new AbortController();
  const ask = async (host: string, at: number) => {
    const client = new pg.Client({ host, port: at, user: 'postgres' }).on('error', () => {});
    try {
      await client.connect();
      const { rows } = await client.query('SELECT DISTINCT email FROM people');
      for (const { email } of rows) seen.add(`${host === sockets ? 'socket' : 'port'}: ${email}`);
    } catch {
      // The port is closed while one server gives way to the next.
    } finally {
      await client.end().catch(() => {});
    }
  };
  const done = (async () => {
    while (!stop.signal.aborted) {
      await ask('127.0.0.1', port);
      for (const name of readdirSync(sockets)) {
        const at = Number(/^\.s\.PGSQL\.(\d+)$/.exec(name)?.[1]);
        if (at && at !== productionPort) await ask(sockets, at);
      }
      await sleep(15);
    }
  })();
  return { seen, [Symbol.asyncDispose]: () => (stop.abort(), done) };
}

// The tests are chapters of one story, and one client snoops through all of them.
describe.skipIf(!inject('parts').debianBin)('a named copy on another agent', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let agent: Child;
  let pgCtl: HookedPgCtl;
  let copy: Cluster;
  let directory: string;
  let control: string;
  let snooper: ReturnType<typeof snoop>;

  const entry = (change = {}) => ({
    directory,
    port: copy.port,
    script: `. ${control}/script.sh`,
    settings: { work_mem: '7MB' },
    ...change,
  });
  const clusters = (copies: object) => ({
    shop: { backupPath: site.repository, pgBin: pgCtl.pgBin, jobs: 1, copies },
  });
  async function startAgent() {
    const env = {
      PGMUSTER_PASSPHRASE: PASSPHRASE,
      PGHOST: '127.0.0.1',
      PGPORT: String(site.cluster.port),
      PGPASSWORD: 'the secret of production',
      AWS_SECRET_ACCESS_KEY: 'the secret of the bucket',
    };
    agent = await fleet.startAgent('stage', { clusters: clusters({ staging: entry() }) }, env);
  }
  async function setCopies(copies: object) {
    const path = sandbox.path('stage.yaml');
    const file = parse(readFileSync(path, 'utf8'));
    writeFileSync(path, stringify({ ...file, clusters: clusters(copies) }));
    const readings = () => (agent.stdout + agent.stderr).split('has read its file again').length;
    const before = readings();
    agent.process.kill('SIGHUP');
    await waitFor('the agent to read its file', () => readings() > before);
  }

  const setScript = (text: string) => writeFileSync(join(control, 'script.sh'), text);
  const gate = () => join(control, 'gate');
  const waitAtGate = () => `touch ${gate()}; while [ -e ${gate()} ]; do sleep 0.05; done`;
  const isAtGate = () => waitFor('the refresh to reach the gate', () => existsSync(gate()));

  const begin = (body = {}) => fleet.post('shop/copy-refreshes', body);
  const refresh = async (body = {}) => fleet.finished(await begin(body));
  const cancel = ({ id }) => fleet.send('POST', `/v1/workflows/${id}/cancel`);
  const shop = () => fleet.get<ClusterDto>('/v1/clusters/shop');
  const reason = async () =>
    (await shop()).health.reasons.find(({ code }) => code === 'COPY_FAILING');
  const generations = () => readdirSync(directory).filter((name) => name.startsWith('data-'));
  const current = () => readlinkSync(join(directory, 'current'));
  const unfinished = () =>
    join(
      directory,
      generations().find((name) => name !== current())!,
    );
  const people = () => copy.value(`SELECT count(*) || ' ' || max(email) FROM people`);

  async function addPerson() {
    await site.sql(`INSERT INTO people VALUES ('private')`);
    await site.archiveWal();
  }

  /** The processes whose working directory or command line is in the copy's directory, but for the served copy's. */
  function strays() {
    return readdirSync('/proc').filter((pid) => {
      try {
        const place = readlinkSync(`/proc/${pid}/cwd`);
        return place.startsWith(directory) && !place.startsWith(join(directory, current()));
      } catch {
        return false;
      }
    });
  }

  async function expectOnlyOldCopy(old: string, rows: string) {
    await waitFor('the new files to go', () => generations().length === 1);
    await waitFor('its processes to end', () => strays().length === 0);
    expect(generations()).toEqual([old]);
    expect(await waitFor('the old copy', () => people().catch(() => undefined))).toBe(rows);
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    const sockets = await sandbox.directory('sockets');
    const env = { PGMUSTER_PASSPHRASE: PASSPHRASE };
    [fleet, site] = await Promise.all([
      startFleet(sandbox, 'PostgreSQL'),
      Site.create({
        sandbox,
        env,
        init: ['--encrypt'],
        settings: { unix_socket_directories: sockets },
      }),
    ]);
    await site.sql(
      `CREATE TABLESPACE far LOCATION '${await sandbox.directory('far')}'`,
      `CREATE TABLE people TABLESPACE far AS SELECT 'private' AS email FROM generate_series(1, 100)`,
      `CREATE TABLE accounts (id int PRIMARY KEY); INSERT INTO accounts VALUES (1)`,
      `CREATE TABLE cards AS SELECT 1 AS account, 'private' AS number FROM generate_series(1, 100)`,
      `ALTER TABLE cards ADD FOREIGN KEY (account) REFERENCES accounts ON DELETE CASCADE`,
      'ANALYZE',
      `BEGIN; INSERT INTO people VALUES ('private'); PREPARE TRANSACTION 'late'`,
    );
    await site.backUp('full');
    await addPerson();

    directory = sandbox.path('staging');
    control = await sandbox.directory('control');
    pgCtl = await HookedPgCtl.create(sandbox, site.cluster.pgBin);
    copy = new Cluster(pgCtl.pgBin, join(directory, 'current'), await reservePort(), '', '');
    await Promise.all([
      fleet.startAgent('db-1', agentFile(site, 'shop', { labels: { env: 'prod' } }), env),
      startAgent(),
      backUpByHand(fleet),
    ]);
    snooper = sandbox.use(snoop(copy.port, sockets, site.cluster.port));
  });
  afterEach(async () => {
    rmSync(gate(), { force: true });
    expect([...snooper.seen].filter((answer) => !answer.endsWith(': masked'))).toEqual([]);
    expect(await site.cluster.value('SELECT min(email) FROM people')).toBe('private');
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('takes only a name, from an operator of that cluster', async () => {
    expect((await shop()).namedCopies).toMatchObject([
      { name: 'staging', agent: 'stage', port: copy.port, running: false, current: null },
    ]);
    const as = async (name: string, role: string, selector = {}) => {
      const body = { name, role, selector };
      const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', body);
      return { authorization: `Bearer ${token}` };
    };
    const ask = (body: object, headers = {}) =>
      fleet.request('POST', '/v1/clusters/shop/copy-refreshes', body, headers);

    expect((await ask({}, await as('viewer', 'viewer'))).status).toBe(403);
    expect((await ask({}, await as('stranger', 'admin', { env: 'test' }))).status).toBe(404);
    for (const field of ['pgdata', 'directory', 'port', 'script', 'confirm']) {
      expect((await ask({ copy: 'staging', [field]: '/x' })).status, field).toBe(400);
    }
    expect(await (await ask({ copy: 'stagin' })).json()).toMatchObject({
      code: 'NOT_FOUND',
      hint: expect.stringContaining('Did you mean "staging"?'),
    });
    expect((await ask({ agent: 'db-1' })).status).toBe(404);

    setScript('exit 3');
    const reply = await ask({ copy: 'staging' }, await as('operator', 'operator'));
    expect(await fleet.finished(await reply.json())).toMatchObject({
      agent: 'stage',
      needs: 'operator',
      error: { code: 'SCRIPT_FAILED', message: "the copy's script exited with 3" },
    });
    expect(generations()).toEqual([]);
    await expect(people()).rejects.toThrow(/ECONNREFUSED/);
  });

  it('runs the script in private, without the way to production or any secret', async () => {
    setScript(`env > ${control}/env
      psql -c "COPY (SELECT) TO PROGRAM 'env > ${control}/server-env'"
      psql -Atc "SELECT current_setting('listen_addresses') || min(email) FROM people"
      ${waitAtGate()}
      ${MASK}`);
    const command = fleet.command('refresh', 'shop', 'staging');
    await isAtGate();

    const [made] = generations();
    const socket = join(directory, made, '.s.PGSQL.1');
    expect(statSync(socket).mode & 0o777).toBe(0o700);
    if (sandbox.owner) {
      const args = ['-h', join(directory, made), '-p', '1', '-U', 'postgres', '-c', 'SELECT 1'];
      const stranger = spawnSync('psql', args, { uid: 65_533, gid: 65_533, cwd: '/' });
      expect(String(stranger.stderr)).toMatch(/Permission denied/);
    }
    for (const file of ['env', 'server-env']) {
      const env = readFileSync(join(control, file), 'utf8');
      expect(env).toContain('PGPASSFILE=/nonexistent');
      expect(env).not.toMatch(/secret|127\.0\.0\.1|PGMUSTER_/);
    }
    rmSync(gate());

    expect(await command.succeeded()).toMatch(
      new RegExp(`staging, on the agent stage, port ${copy.port}[^]*script: +ran`),
    );
    expect(await people()).toBe('101 masked');
    expect(
      await copy.sql(`SELECT (SELECT count(*)::int FROM cards) AS cards,
        (SELECT count(*)::int FROM pg_prepared_xacts) AS prepared,
        (SELECT array_agg(most_common_vals::text) FROM pg_stats WHERE schemaname = 'public') AS samples,
        current_setting('work_mem') AS memory, current_setting('archive_mode') AS archiving`),
    ).toEqual([{ cards: 0, prepared: 0, samples: ['{masked}'], memory: '7MB', archiving: 'off' }]);
    const { pid } = (await runningPostmaster(join(directory, current())))!;
    expect(JSON.stringify(await environmentOf(pid))).not.toMatch(/secret/);
    await waitFor('the snooper to get in both ways', () => snooper.seen.size >= 2);

    const [{ id }] = await listWorkflows(fleet, 'kind=refresh-copy');
    expect(readFileSync(join(directory, 'script.log'), 'utf8')).toMatch(/^private$/m);
    expect(JSON.stringify(await fleet.get(`/v1/workflows/${id}/logs`))).not.toMatch(/private\b/);
    await waitFor('the heartbeat', async () => (await shop()).namedCopies[0].running);
    expect(await reason()).toBeUndefined();
    expect(await fleet.command('status', 'shop').succeeded()).toMatch(/staging: .* running, refr/);
  });

  it('is replaced on the second night by the schedule, and lets two refreshes take turns', async () => {
    const first = current();
    setScript(`${waitAtGate()}; ${MASK}`);
    await addPerson();
    const policy = { cluster: 'shop', backupsElsewhere: true, spread: '0s' };
    await fleet.send('PUT', '/v1/policies/nightly', {
      ...policy,
      schedules: { copy: '* * * * * *' },
    });
    await isAtGate();
    await fleet.send('DELETE', '/v1/policies/nightly');
    const [scheduled] = await listWorkflows(fleet, 'kind=refresh-copy');
    expect(scheduled.startedBy).toBe('policy nightly');

    const second = await begin();
    await fleet.watch(second, ({ steps }) => steps[0].startedAt !== null);
    expect(generations()).toHaveLength(2);
    expect(await people()).toBe('101 masked');

    await addPerson();
    setScript(MASK);
    rmSync(gate());
    for (const one of [scheduled, second]) expect((await fleet.finished(one)).error).toBeNull();
    expect(await people()).toBe('103 masked');
    expect(generations()).toEqual([current()]);
    expect(current()).not.toBe(first);
  });

  it.each([
    ['a statement fails', () => `echo 'UPDATE nobody SET a = 1; SELECT 1' | psql`, /exited with 3/],
    [
      "the script works on yesterday's copy",
      () => MASK.replace('psql', `psql -h 127.0.0.1 -p ${copy.port}`),
      /ran no statement on the new copy/,
    ],
    ['the script pipes a missing file', () => 'cat missing.sql | psql', /ran no statement/],
    [
      'the script masks in the background',
      () => `psql -c 'SELECT 1'; (sleep 600; ${MASK}) &`,
      /ended while its commands were still at work/,
    ],
  ])("keeps yesterday's copy when %s, and says so", async (_, script, message) => {
    const old = current();
    setScript(script());
    const { id, error } = await refresh();
    expect(error?.message).toMatch(message);
    await expectOnlyOldCopy(old, '103 masked');
    expect(await reason()).toMatchObject({
      severity: 'warning',
      about: id,
      message: expect.stringMatching(message),
    });
  });

  it("keeps yesterday's copy when the script hangs, or the new one cannot start", async () => {
    const old = current();
    setScript(`sleep 600 & psql -c 'SELECT pg_sleep(600)'`);
    await setCopies({ staging: entry({ timeout: 1 }) });
    expect((await refresh()).error?.message).toMatch(/did not end within 1s/);
    await expectOnlyOldCopy(old, '103 masked');

    setScript(MASK);
    await setCopies({ staging: entry({ settings: { no_such_setting: 1 } }) });
    expect((await refresh()).error?.facts['log']).toMatch(/no_such_setting/);
    await expectOnlyOldCopy(old, '103 masked');
    await setCopies({ staging: entry() });
  });

  it("keeps yesterday's copy when the workflow is cancelled", async () => {
    const old = current();
    for (const [moment, isThere] of [
      [
        'recovery',
        () =>
          waitFor('a recovery', () => generations().length > 1 && runningPostmaster(unfinished())),
      ],
      ['script', isAtGate],
    ] as const) {
      if (moment === 'recovery') pgCtl.holdRecovery();
      setScript(waitAtGate());
      const workflow = await begin();
      await isThere();
      await cancel(workflow);
      expect((await fleet.finished(workflow)).state).toBe('cancelled');
      await expectOnlyOldCopy(old, '103 masked');
      pgCtl.clear();
    }
  });

  it.each(['restore', 'recovery', 'script', 'switch'])(
    "keeps yesterday's copy when the agent is killed in the %s, before that comes back",
    async (moment) => {
      const old = current();
      setScript(moment === 'switch' ? MASK : waitAtGate());
      if (moment === 'recovery') {
        pgCtl.on(
          'start',
          `pg_ctl=${site.cluster.pgBin}/pg_ctl; $pg_ctl "$@"; ${waitAtGate()}; exit`,
        );
      }
      if (moment === 'switch') {
        pgCtl.on('stopped', `case $PGDATA in */${old}) ${waitAtGate()};; esac`);
      }
      const workflow = await begin();
      if (moment === 'restore') await waitFor('the first files', () => generations().length > 1);
      else await isAtGate();
      pgCtl.clear();
      agent.process.kill('SIGKILL');

      await expectOnlyOldCopy(old, '103 masked');
      await cancel(workflow);
      rmSync(gate(), { force: true });
      await startAgent();
    },
  );

  it('is refreshed by an agent that was restarted in the middle, in the same workflow', async () => {
    const old = current();
    setScript(waitAtGate());
    const workflow = await begin();
    await isAtGate();
    await agent.kill('SIGTERM');
    await expectOnlyOldCopy(old, '103 masked');

    setScript(MASK);
    await startAgent();
    expect((await fleet.finished(workflow)).state).toBe('succeeded');
    expect(current()).not.toBe(old);
    expect(await people()).toBe('103 masked');
  });

  it("comes back after its host's restart in the middle of a refresh, once its port is free", async () => {
    const old = current();
    setScript(waitAtGate());
    const workflow = await begin();
    await isAtGate();
    // The watchdog goes with the host. It is the one process that works in the directory itself.
    const watchdogs = strays().filter((pid) => readlinkSync(`/proc/${pid}/cwd`) === directory);
    for (const pid of watchdogs) process.kill(Number(pid), 'SIGKILL');
    await agent.kill();
    await sandbox.stopServers(directory);
    await cancel(workflow);
    expect(generations()).toHaveLength(2);

    const squatter = createServer((socket) => socket.destroy()).listen(copy.port, '127.0.0.1');
    await startAgent();
    await waitFor('the reason', async () => /is not running/.test((await reason())?.message ?? ''));
    expect(generations()).toEqual([old]);
    expect((await refresh()).error?.message).toBe(`the copy cannot listen on port ${copy.port}`);

    squatter.close();
    await expectOnlyOldCopy(old, '103 masked');
    setScript(MASK);
    await addPerson();
    expect((await refresh()).error).toBeNull();
    expect(await people()).toBe('104 masked');
    await waitFor('the reason to end', async () => !(await reason()));
  });

  it('touches no directory that is not its own, and stops no copy that has become a cluster', async () => {
    const taken = sandbox.path('taken');
    mkdirSync(join(taken, 'data-0123456789ab'), { recursive: true });
    await copy.sql('ALTER SYSTEM SET archive_mode = on');
    await setCopies({
      staging: entry(),
      taken: { directory: taken, port: await reservePort() },
      within: { directory: join(site.repository, 'copy'), port: await reservePort() },
    });
    await waitFor('the heartbeat', async () => (await shop()).namedCopies.length === 3);

    const { steps } = await refresh();
    expect(steps.map(({ name, error }) => `${name}: ${error?.message}`)).toEqual([
      expect.stringMatching(/^refresh-staging: .* may be in use as a cluster/),
      expect.stringMatching(/^refresh-taken: .* is not empty/),
      expect.stringMatching(/^refresh-within: .* overlaps/),
    ]);
    expect(readdirSync(taken)).toEqual(['data-0123456789ab']);
    expect(await people()).toBe('104 masked');
  });
});
