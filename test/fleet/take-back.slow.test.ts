// What a restore leaves that fails or is cancelled. The tests go on from one another.
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, afterEach, beforeAll, describe, expect, inject, it } from 'vitest';

import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { PATRONI_CONF_HEADER, PATRONI_DYNAMIC_FILE } from '#patroni/layout';

import type { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { frozen, tripwire } from '../support/faults.js';
import { agentFile, startFleet, stepStates } from '../support/fleet.js';
import { HookedPgCtl } from '../support/hooked-pg-ctl.js';
import { Site, createTable, insertRows } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';
const [GOOD, BAD] = ['20', '5'];
const BACK = { cluster: 'as it was', server: 'running', canUndo: false, isHarmless: true };

describe('a restore in place that does not finish', () => {
  let sandbox: Sandbox;
  let site: Site;
  let fleet: Fleet;
  let pgCtl: HookedPgCtl;
  let agent: Child;
  let request: object;
  let unfinished: WorkflowDto;

  const startAgent = async (env = {}) => {
    agent = await fleet.startAgent('db-1', agentFile(site, 'shop', { pgBin: pgCtl.pgBin }), env);
  };
  const count = () => site.cluster.value(COUNT).catch(() => 'down');
  const restore = (more = {}) => fleet.post('shop/restores', { ...request, ...more });
  const undo = () => fleet.post('shop/restores', { confirm: 'shop', undo: true, start: true });
  const cancel = ({ id }: WorkflowDto) => fleet.send('POST', `/v1/workflows/${id}/cancel`);
  const retry = async (workflow: WorkflowDto) => {
    await fleet.send('POST', `/v1/workflows/${workflow.id}/retry`, { confirm: 'shop' });
    return fleet.finished(workflow);
  };
  const recovering = () =>
    waitFor('the recovery', async () => {
      const query = 'SELECT pg_is_in_recovery()';
      return (await site.cluster.value(query).catch(() => '')) === 'true';
    });

  /** Takes the repository away once the server has stopped, and gives it back at the workflow's end. */
  async function withoutRepository(start: () => Promise<WorkflowDto>) {
    const reached = pgCtl.hold('stopped');
    const workflow = await start();
    await reached();
    renameSync(site.repository, `${site.repository}.away`);
    pgCtl.clear('stopped');
    const ended = await fleet.finished(workflow);
    renameSync(`${site.repository}.away`, site.repository);
    return ended;
  }

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    [site, fleet] = await Promise.all([
      Site.pushing({ sandbox }),
      startFleet(sandbox, 'PostgreSQL'),
    ]);
    pgCtl = await HookedPgCtl.create(sandbox, site.cluster.pgBin);
    await site.sql(createTable('t', 10));
    await site.backUp('full');
    await site.sql(insertRows('t', 11, 20));
    request = { confirm: 'shop', start: true, target: { time: await site.cluster.now() } };
    await site.sql('DELETE FROM t WHERE id > 5');
    await startAgent();
  });
  afterEach(() => pgCtl.clear());
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('says that nothing has changed when it fails before the stop', async () => {
    const ended = await fleet.finished(await restore({ target: { name: 'never made' } }));
    expect([ended.state, ended.result['left']]).toMatchObject([
      'failed',
      { cluster: 'as it was', server: 'untouched', isHarmless: true },
    ]);
  });

  it('stops no server that Patroni runs when it has no patroniUrl, unless Patroni is paused', async () => {
    const [conf, dynamic] = ['postgresql.conf', PATRONI_DYNAMIC_FILE].map((name) =>
      join(site.cluster.pgdata, name),
    );
    const own = readFileSync(conf).toString();
    writeFileSync(conf, `${PATRONI_CONF_HEADER}\n${own}`);
    pgCtl.on('stop', 'exit 1');
    const refused = await fleet.finished(await restore());
    expect([stepStates(refused)[0], refused.error]).toMatchObject([
      'plan: failed',
      { code: 'SERVER_RUNNING', hint: expect.stringContaining('patroniUrl') },
    ]);

    writeFileSync(dynamic, '{"pause": true}');
    expect(stepStates(await fleet.finished(await restore()))).toContain('stop: failed');
    writeFileSync(conf, own);
    rmSync(dynamic);
  });

  it('stops no server for a copy that is not a mere copy', async () => {
    const pgdata = join(await sandbox.directory('restores'), 'copy');
    const { result } = await fleet.run('shop/restores', { pgdata, start: true });
    const copy = new Cluster(site.cluster.pgBin, pgdata, result['server'].port, '', '');
    await copy.sql(['ALTER SYSTEM SET archive_mode = on', 'TRUNCATE t']);

    const refused = await fleet.finished(await restore({ pgdata }));
    expect(refused.error?.message).toMatch('no mere copy');
    expect(await copy.value(COUNT)).toBe('0');
    await copy.stop();
  });

  it('starts the old server again when it is cancelled during the stop', async () => {
    pgCtl.holdRecovery();
    const reached = pgCtl.hold('stopped');
    const workflow = await restore();
    await reached();
    await cancel(workflow);
    pgCtl.clear('stopped');

    expect(await fleet.finished(workflow)).toMatchObject({
      state: 'cancelled',
      result: { left: BACK },
    });
    expect(await count()).toBe(BAD);
  });

  it('starts it again when the stop reports a failure, or the repository is gone by then', async () => {
    pgCtl.on('stopped', 'exit 1');
    const failed = await fleet.finished(await restore());
    expect(stepStates(failed)).toContain('stop: failed');
    expect([failed.result['left'], await count()]).toMatchObject([BACK, BAD]);

    const ended = await withoutRepository(restore);
    expect(stepStates(ended)).toContain('restore: failed');
    expect([ended.result['left'], await count()]).toMatchObject([BACK, BAD]);
  });

  it('says so when the old server does not start again', async () => {
    pgCtl.on('start-old', 'exit 1');
    expect((await withoutRepository(restore)).result['left']).toMatchObject({
      cluster: 'as it was',
      server: 'stopped',
      isHarmless: false,
      message: expect.stringMatching(/ITS SERVER IS STOPPED.*the server did not start/),
      hint: expect.stringMatching(/^POST \/v1\/clusters\/shop\/starts starts it/),
    });
    await site.cluster.start();
  });

  it('puts the old cluster back when the restored one does not start, and keeps the reason', async () => {
    pgCtl.breakRecovery();
    const ended = await fleet.finished(await restore());
    expect(ended).toMatchObject({ error: { code: 'RECOVERY_FAILED' }, result: { left: BACK } });
    expect(ended.error!.hint).not.toMatch(/undo/);
    expect(await count()).toBe(BAD);
    const log = readFileSync(join(site.cluster.pgdata, 'pgmuster_server.log'), 'utf8');
    expect(log).toContain('no_such_setting');
  });

  it('does so when it is cancelled during the recovery, and the old cluster is the living one', async () => {
    pgCtl.holdRecovery();
    unfinished = await restore();
    await recovering();
    const { stderr } = await fleet.command('cancel', unfinished.id).ended;
    expect(stderr).toMatch(
      /is as it was, and its server is running\. "pgmuster fleet retry \S+ --confirm shop" begins again/,
    );

    await site.sql(insertRows('t', 100, 100));
    await site.archiveWal();
    const copy = await site.restoreCopy();
    expect(await copy.value(COUNT)).toBe('6');
    await copy.stop();
    await site.sql('DELETE FROM t WHERE id = 100');
  });

  it('begins again when that is retried', async () => {
    const ended = await retry(unfinished);
    expect([ended.state, ended.result['left'], await count()]).toEqual([
      'succeeded',
      undefined,
      GOOD,
    ]);
  });

  it('starts the restored server again when its undo fails after the stop', async () => {
    const ended = await withoutRepository(undo);
    expect(stepStates(ended)).toContain('undo: failed');
    expect([ended.result['left'], await count()]).toMatchObject([BACK, GOOD]);
  });

  it('says that an undo has put back a cluster that does not start, and starts it at a retry', async () => {
    pgCtl.on('start-old', 'exit 1');
    const ended = await fleet.finished(await undo());
    expect(ended.result['left']).toMatchObject({
      cluster: 'undone',
      server: 'stopped',
      canUndo: false,
    });
    pgCtl.clear();
    expect([(await retry(ended)).state, await count()]).toEqual(['succeeded', BAD]);
  });

  it('stops a cancelled recovery that has replaced no running server, and offers the undo', async () => {
    await site.cluster.stop();
    pgCtl.holdRecovery();
    const workflow = await restore();
    await recovering();
    await cancel(workflow);
    expect((await fleet.finished(workflow)).result['left']).toMatchObject({
      cluster: 'restored',
      server: 'stopped',
      canUndo: true,
      hint: expect.stringMatching(/retry.*`undo`/),
    });
    expect(existsSync(join(site.cluster.pgdata, 'postmaster.pid'))).toBe(false);
    expect([(await fleet.finished(await undo())).error, await count()]).toEqual([null, BAD]);
  });

  it('leaves a restored server open that clients have written to, and says so', async () => {
    const reached = pgCtl.hold('start');
    const workflow = await restore();
    await reached();
    // The server opens behind the back of an agent that still waits for pg_ctl.
    await site.cluster.start();
    await waitFor('a commit', () =>
      site.sql(insertRows('t', 21, 21)).then(
        () => true,
        () => false,
      ),
    );
    await cancel(workflow);

    expect(await fleet.finished(workflow)).toMatchObject({
      state: 'cancelled',
      result: { left: { cluster: 'opened', server: 'running', canUndo: true, isHarmless: false } },
    });
    expect(await count()).toBe('21');
    pgCtl.clear();
    expect([(await fleet.finished(await undo())).error, await count()]).toEqual([null, BAD]);
  });

  it('says that an undo goes back before both, when a second restore does not start', async () => {
    expect((await fleet.finished(await restore())).error).toBeNull();
    pgCtl.on('start', 'exit 1');
    const second = await fleet.finished(await restore());
    expect(second.result['left']).toMatchObject({
      cluster: 'restored',
      server: 'stopped',
      message: expect.stringContaining('from before an earlier restore'),
    });
    pgCtl.clear();

    const { stderr } = await fleet.command('watch', second.id).ended;
    const [, printed] = /"pgmuster fleet (restore shop --undo [^"]*)"/.exec(stderr)!;
    await fleet.command(...printed.split(' '), '--start').succeeded();
    expect(await count()).toBe(BAD);
  });

  it('says that a directory is half written when the old cluster was not kept', async () => {
    const packs = (await site.json('show')).flatMap((backup) => site.filesOf(backup)[0]);
    await agent.kill('SIGTERM');
    await startAgent(tripwire('SIGSTOP', 'writeSlices'));
    const workflow = await restore({ delta: true });
    await frozen(agent);
    for (const pack of packs) renameSync(pack, `${pack}.away`);
    agent.process.kill('SIGCONT');

    const { stderr } = await fleet.command('watch', workflow.id).ended;
    expect(stderr).toMatch(/WARNING: .* is half written, and NO SERVER CAN START THERE/);
    expect((await fleet.finished(workflow)).result['left']).toMatchObject({
      cluster: 'incomplete',
      canUndo: false,
    });
  });
});
