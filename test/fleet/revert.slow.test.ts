import { readFileSync, readdirSync } from 'node:fs';

import pg from 'pg';
import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { clusterEntry, type Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { ACCIDENT, AUDITED_SHOP, MARKER, WRONG_NOTES } from '../support/audited-shop.js';
import { agentFile, listWorkflows, startFleet } from '../support/fleet.js';
import { Site, createTable, expectError, rowsOf } from '../support/site.js';

// The tests are chapters of one story.
describe('a revert through the fleet', () => {
  let sandbox: Sandbox;
  let fleet: Fleet;
  let site: Site;
  let agent: Child;
  let xid: string;
  let revertsXid: number;
  /** All that the commands have printed. */
  const printed: string[] = [];

  const ROUTE = '/v1/clusters/shop/reverts';
  const count = (query: string) => site.cluster.value(query);
  const request = () => ({ database: 'postgres', xids: [xid], confirm: 'shop' });
  const refusalOf = async (path: string, body: object, headers = {}) =>
    (await fleet.request('POST', path, body, headers)).json();
  const revert = async (...args: string[]) => {
    const outcome = await fleet.command('revert', 'shop', '-d', 'postgres', ...args).ended;
    printed.push(outcome.stdout, outcome.stderr);
    return outcome;
  };
  const reverted = async (...args: string[]) => {
    const { code, stdout, stderr } = await revert(...args, '--yes', '--json');
    expect(code, stderr).toBe(0);
    return JSON.parse(stdout).result.revert;
  };

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [fleet, site] = await Promise.all([
      startFleet(sandbox, 'PostgreSQL'),
      Site.create({ sandbox }),
    ]);
    await site.sql(...AUDITED_SHOP, createTable('visits', 100));
    agent = await fleet.startAgent('db-1', agentFile(site, 'shop'));
    await fleet.run('shop/backups', { mode: 'full' });

    // The standby's agent is the first by name.
    const standby = await site.standby();
    await fleet.startAgent('db-0', { clusters: { shop: clusterEntry(standby, site.repository) } });

    xid = await count(ACCIDENT);
    await site.sql(
      `UPDATE orders SET note = '${MARKER} later' WHERE id = 7`,
      'UPDATE orders SET cents = 0 WHERE id = 8',
    );
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('needs an admin, the name of the cluster, and a request that makes sense', async () => {
    const body = { name: 'operator', role: 'operator' };
    const { token } = await fleet.send<{ token }>('POST', '/v1/tokens', body);
    const operator = { authorization: `Bearer ${token}` };
    expect(await refusalOf(ROUTE, { ...request(), dryRun: true }, operator)).toMatchObject({
      status: 403,
    });

    for (const [change, words] of [
      [{ confirm: undefined }, /would change rows .* Give `confirm` as "shop"/],
      [{ confirm: 'shp' }, /is not the name of this cluster/],
      [{ database: undefined }, /needs database/],
      [{ xids: [] }, /what to take back Give `xids`/],
      [{ xids: ['soon'] }, /soon/],
      [{ since: '1h' }, /not both/],
      [{ xids: undefined, since: '1h', kind: 'delete' }, /needs a table and a kind/],
      [{ xids: undefined, since: '2026-03-04 15:00', kind: 'delete', tables: ['t'] }, /offset/],
      [{ ofPreview: 'last' }, /ofPreview/],
      [{ ofPreview: crypto.randomUUID() }, /ofPreview must be the id of a revert/],
      [{ onConflict: 'merge' }, /onConflict/],
      [{ lockTimeout: 'long' }, /lockTimeout/],
    ] as const) {
      const { status, message, hint } = await refusalOf(ROUTE, { ...request(), ...change });
      expect(`${message} ${hint}`).toMatch(words);
      expect(status, message).toBeLessThan(500);
    }
    expect(await listWorkflows(fleet, 'kind=revert')).toEqual([]);
  });

  it('shows the preview, and writes nothing while a row is in conflict or nobody has said yes', async () => {
    const refused = await revert('--xid', xid);
    expectError(refused, 'REVERT_CONFLICT', 21);
    expect(refused.stdout).toMatch(/^public\.orders +0 +1199 +0 +0 +1$/m);
    expect(refused.stdout).toMatch(/^public\.audit_log +0 +0 +1200 +0 +0$/m);

    const forced = await revert('--xid', xid, '--yes');
    expectError(forced, 'REVERT_CONFLICT', 21);
    expect(forced.stderr).toContain('--on-conflict');
    const [, file] = /^conflicts: +(\S+), on the host of the agent db-1$/m.exec(forced.stdout)!;
    expect(readFileSync(file, 'utf8')).toContain(`${MARKER} later`);

    const unasked = await revert('--xid', xid, '--on-conflict', 'skip');
    expect(unasked.stderr).toMatch(/CONFIRMATION_REQUIRED[^]*--yes/);
    expect(await count(WRONG_NOTES)).toBe('1200');
  });

  it("asks at a terminal, and then reverts on the primary's host", async () => {
    const command = `${inject('executable')} fleet revert shop -d postgres --xid ${xid} --on-conflict skip --except-table audit_log`;
    const env = { ...cleanEnvironment(), PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token };
    const terminal = sandbox.use(
      new Child('script', ['-qec', command, '/dev/null'], { env, stdio: 'pipe' }),
    );
    await terminal.printed(/Write this to "postgres" of shop\? \[y\/N\]/);
    expect(await count(WRONG_NOTES)).toBe('1200');
    terminal.process.stdin!.write('y\n');
    printed.push(await terminal.succeeded());

    expect(terminal.stdout).toContain(`Transaction ${xid} is taken back, but for 1 row(s)`);
    expect(await count(WRONG_NOTES)).toBe('1');
    expect(await count('SELECT cents FROM orders WHERE id = 8')).toBe('0');
    expect(await count('SELECT count(*) FROM audit_log')).toBe('1202');
    const [workflow] = await listWorkflows(fleet, 'kind=revert');
    expect(workflow).toMatchObject({ agent: 'db-1', title: 'revert in the database postgres' });
    revertsXid = workflow.result['revert'].xid;

    expect(await fleet.command('audit').succeeded()).toContain(
      `asked to revert the transaction ${xid} in the database postgres of shop without audit_log, skipping conflicts.`,
    );
    const report = await fleet.get<{ clusters }>('/v1/report?since=1h');
    expect(report.clusters[0].tally).toMatchObject({ restores: 1, failedRestores: 1 });
  });

  it('changes nothing the second time, and can itself be reverted', async () => {
    const again = ['--xid', xid, '--on-conflict', 'skip', '--except-table', 'audit_log'];
    expect(await reverted(...again)).toMatchObject({
      outcome: 'unchanged',
      notes: expect.arrayContaining([expect.stringContaining(String(revertsXid))]),
    });
    expect(await count(WRONG_NOTES)).toBe('1');

    expect(await reverted('--xid', String(revertsXid))).toMatchObject({ outcome: 'reverted' });
    expect(await count(WRONG_NOTES)).toBe('1200');
  });

  it('takes back the small deletes of a span, and leaves the updates among them', async () => {
    const since = await site.cluster.now();
    for (let id = 1; id <= 20; id++) {
      await site.sql(
        `DELETE FROM visits WHERE id = ${id}`,
        `UPDATE visits SET note = 'good' WHERE id = ${id + 50}`,
      );
    }
    const summary = await reverted('--since', since, '--table', 'visits', '--kind', 'delete');
    expect(summary).toMatchObject({ transactions: 20, tables: [{ inserted: 20 }] });
    expect(await count(`SELECT count(*) || ' ' || count(nullif(note, 'good')) FROM visits`)).toBe(
      '100 80',
    );
  });

  it('names a table that it refuses, and none of its values', async () => {
    await site.sql(
      createTable('retyped', 0),
      `INSERT INTO retyped VALUES (1, '${MARKER} is no number')`,
    );
    const lost = await count('WITH gone AS (DELETE FROM retyped) SELECT txid_current()');
    await site.sql('ALTER TABLE retyped ALTER note TYPE int USING note::int');

    const { code, stderr } = await revert('--xid', lost, '--yes');
    expect([code, stderr]).toEqual([21, expect.stringContaining('retyped')]);
    expect(stderr).not.toContain(MARKER);
  });

  it('lets no row reach a job, a reply, a log or the database of the API', async () => {
    const replies = [await fleet.get('/v1/audit')];
    for (const workflow of await listWorkflows(fleet)) {
      replies.push(workflow, await fleet.get(`/v1/workflows/${workflow.id}/logs`));
    }
    const { port, ownerPassword } = JSON.parse(
      readFileSync(sandbox.path('api', 'database.json'), 'utf8'),
    );
    const wal = sandbox.path('api', 'database', 'data', 'pg_wal');
    const places = {
      commands: printed.join('\n'),
      replies: JSON.stringify(replies),
      "the API's tables": await dump(
        `postgres://pgmuster:${ownerPassword}@127.0.0.1:${port}/postgres`,
      ),
      // The queue is in the same server, whose WAL also has the jobs that have been removed.
      'the queue': readdirSync(wal)
        .filter((name) => name.length === 24)
        .map((name) => readFileSync(`${wal}/${name}`, 'latin1'))
        .join(''),
    };
    for (const [place, text] of Object.entries(places)) {
      expect(text.includes('public.orders'), `${place} have the summary`).toBe(true);
      expect(text.includes(MARKER), `${place} have a row`).toBe(false);
    }
    expect(places['the queue'].includes('revert.revert')).toBe(true);
    for (const { stdout, stderr } of [fleet.server!, agent]) {
      expect(stdout + stderr).not.toContain(MARKER);
    }
  });

  it('does not run beside a restore, and is neither retried nor confirmed in another history', async () => {
    const restore = { confirm: 'shop', agent: 'db-1', start: true };
    const rows = await rowsOf(site.cluster, 'orders');
    const cancel = async (workflow: { id: string }) => {
      await fleet.send('POST', `/v1/workflows/${workflow.id}/cancel`);
      await fleet.finished(workflow);
    };
    await agent.kill('SIGTERM');

    const waiting = await fleet.post('shop/reverts', request());
    expect(await refusalOf('/v1/clusters/shop/restores', restore)).toMatchObject({
      message: 'a revert of "shop" is under way',
      facts: { workflow: waiting.id },
    });
    await cancel(waiting);

    const retry = `/v1/workflows/${waiting.id}/retry`;
    const restoring = await fleet.post('shop/restores', restore);
    for (const [path, body] of [
      [ROUTE, request()],
      [retry, { confirm: 'shop' }],
    ] as const) {
      expect((await refusalOf(path, body)).message).toBe('a restore of "shop" is under way');
    }
    await cancel(restoring);
    expect((await refusalOf(retry, {})).code).toBe('CONFIRMATION_REQUIRED');

    await fleet.startAgent('db-1', agentFile(site, 'shop'));
    await fleet.run('shop/restores', restore);
    await waitFor('the API to know the new timeline', async () =>
      (await fleet.get<{ agents }>('/v1/clusters/shop')).agents.some(
        ({ name, directories }) => name === 'db-1' && directories[0].state === 'primary',
      ),
    );
    expect((await refusalOf(retry, { confirm: 'shop' })).message).toMatch(/is not as it was/);
    const [preview] = (await listWorkflows(fleet, 'kind=revert')).filter(
      (one) => one.request['dryRun'],
    );
    expect((await refusalOf(ROUTE, { ...request(), ofPreview: preview.id })).message).toBe(
      'the primary of "shop" is not as it was at the preview',
    );
    expect(await rowsOf(site.cluster, 'orders')).toBe(rows);
  });
});

/** Every row of the API's tables, as text. */
async function dump(connectionString: string) {
  const client = new pg.Client({ connectionString });
  await client.connect();
  try {
    const { rows } = await client.query(`SELECT schema_to_xml('pgmuster', true, false, '') AS xml`);
    return rows[0].xml as string;
  } finally {
    await client.end();
  }
}
