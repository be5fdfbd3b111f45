import { existsSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import type { Fleet } from '../../sandbox/fleet.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import { flipByte } from '../support/faults.js';
import { agentFile, lacks, startFleet, stepStates } from '../support/fleet.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

// The tests of one backend are chapters of one story, and share a cluster.
for (const backend of ['PostgreSQL', 'Redis'] as const) {
  describe.skipIf(lacks(backend))(`workflows on ${backend}`, () => {
    let sandbox: Sandbox;
    let fleet: Fleet;
    let site: Site;

    const backups = async () => (await fleet.get<{ items }>('/v1/clusters/shop/backups')).items;
    const ending = async (path: string, body = {}) =>
      fleet.finished(await fleet.post(`shop/${path}`, body));
    const archiveWith = (command: string) =>
      site.sql(`ALTER SYSTEM SET archive_command = '${command}'`, 'SELECT pg_reload_conf()');

    beforeAll(async () => {
      sandbox = await Sandbox.create(inject('root'));
      [fleet, site] = [await startFleet(sandbox, backend), await Site.create({ sandbox })];
      await site.sql(
        `CREATE TABLESPACE ts LOCATION '${await sandbox.directory('ts')}'`,
        createTable('t', 5000, 'TABLESPACE ts'),
      );
      await fleet.startAgent(
        'db-1',
        agentFile(site, 'shop', {
          keepDataGenerations: 2,
          archiveTimeout: 1,
          labels: { env_name: 'test' },
        }),
      );
    });
    afterAll(() => sandbox[Symbol.asyncDispose]());

    it('fails a backup at the step that finds the fault, with its code, and runs no later step', async () => {
      const workflow = await ending('backups', { mode: 'incremental' });
      expect(workflow).toMatchObject({
        state: 'failed',
        error: { code: 'NO_PARENT_BACKUP', hint: expect.any(String) },
      });
      expect(workflow.steps.map(({ state, attempts }) => [state, attempts])).toEqual([
        ['failed', 1],
        ...Array.from({ length: 4 }, () => ['cancelled', 0]),
      ]);
    });

    it('takes a backup step by step, and has it in the catalog when the workflow ends', async () => {
      const workflow = await fleet.run('shop/backups', { mode: 'full' });
      expect(workflow.steps).toMatchObject(
        ['preflight', 'backup', 'archive', 'validate', 'retention'].map((name) => ({
          name,
          state: 'succeeded',
          attempts: 1,
          progress: 100,
          error: null,
        })),
      );
      expect(workflow.steps[1].activity).toMatchObject({
        phase: 'copy',
        doneBytes: workflow.steps[1].activity!.totalBytes,
      });

      expect(await backups()).toEqual(await site.json('show'));
      expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
        agent: 'db-1',
        online: true,
        labels: { env_name: 'test' },
        lastBackup: { mode: 'full', status: 'OK' },
      });
    });

    it('runs two backups of one cluster in turn', async () => {
      const both = await Promise.all(
        [1, 2].map(() => fleet.run('shop/backups', { mode: 'incremental' })),
      );
      expect(both.map(({ steps }) => steps[1].attempts)).toEqual([1, 1]);
      expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);
    });

    it('retries only the archive step while the WAL is late', async () => {
      await archiveWith('false');
      await site.cluster.waitUntil(`current_setting('archive_command') = 'false'`);
      const started = await fleet.post('shop/backups', { mode: 'incremental' });
      const late = await fleet.watch(started, ({ steps }) => steps[2].error !== null);
      expect(late).toMatchObject({ state: 'running', error: null });
      expect(late.steps[2].error).toMatchObject({
        code: 'WAL_NOT_ARCHIVED',
        message: expect.stringContaining('exit code 1'),
      });

      await archiveWith(`cp %p ${site.cluster.arclogPath}/%f`);
      await site.archiveWal();
      const { state, steps } = await fleet.finished(started);
      expect([state, steps[1].attempts, steps[2].attempts > 1, steps[2].error]).toEqual([
        'succeeded',
        1,
        true,
        null,
      ]);
    });

    it('restores a copy on a port of its own, with its own tablespaces and no archiving', async () => {
      await site.sql(insertRows('t', 5001, 5010));
      const [time, expected] = [await site.cluster.now(), await rowsOf(site.cluster, 't')];
      await site.sql('DELETE FROM t WHERE id > 100');
      await fleet.run('shop/backups', { mode: 'archive' });

      const body = { pgdata: sandbox.path('restores', 'copy $(x)'), target: { time }, start: true };
      const { result } = await fleet.run('shop/restores', body);
      const copy = new Cluster(site.cluster.pgBin, body.pgdata, result['server'].port, '', '');
      expect(await rowsOf(copy, 't')).toBe(expected);
      expect(await copy.value('SHOW archive_mode')).toBe('off');
      expect(await site.cluster.value('SELECT count(*) FROM t')).toBe('100');

      expect((await ending('restores', body)).error).toMatchObject({
        code: 'CONFIRMATION_REQUIRED',
      });
      await copy.stop();
    });

    it('refuses a restore onto a running server, or outside the roots, and plans a dry run', async () => {
      const { pgdata } = site.cluster;
      symlinkSync(sandbox.path('main'), sandbox.path('restores', 'way-out'));
      const refusal = async (body: object) => (await ending('restores', body)).error?.code;

      expect(await refusal({ confirm: 'shop' })).toBe('SERVER_RUNNING');
      expect(await refusal({ pgdata: sandbox.path('outside') })).toBe('DESTINATION_REFUSED');
      expect(await refusal({ pgdata: sandbox.path('restores', 'way-out', 'x') })).toBe(
        'DESTINATION_REFUSED',
      );
      expect(await refusal({ pgdata: `${pgdata}/../data`, start: true })).toBe(
        'CONFIRMATION_REQUIRED',
      );

      const dryRun = await fleet.run('shop/restores', { dryRun: true, start: true });
      expect(stepStates(dryRun)).toEqual(['plan: succeeded']);
      expect(dryRun.result).toMatchObject({ plan: { pgdata, overwrites: true, timeline: 1 } });
      expect(await site.cluster.value('SELECT count(*) FROM t')).toBe('100');
    });

    it('finds rot before it stops the server, and reports it in a validation', async () => {
      const full = (await backups()).at(-1);
      const mend = flipByte(site.filesOf(full)[0][0]);
      const startedAt = await site.cluster.value('SELECT pg_postmaster_start_time()::text');

      const restore = await ending('restores', { confirm: 'shop', start: true });
      expect(stepStates(restore)).toEqual([
        'plan: succeeded',
        'verify: failed',
        'stop: cancelled',
        'restore: cancelled',
        'start: cancelled',
      ]);
      expect(await site.cluster.value('SELECT pg_postmaster_start_time()::text')).toBe(startedAt);

      const validation = await ending('validations');
      expect(validation.error).toMatchObject({
        code: 'BACKUP_CORRUPT',
        message: expect.stringContaining(full.id),
      });
      expect(stepStates(validation)).toEqual(
        expect.arrayContaining([`backup-${full.id}: failed`, 'wal: succeeded', 'report: failed']),
      );

      mend();
      expect((await fleet.run('shop/validations')).result['valid']).toHaveLength(5);
    });

    it('reports a gap in the WAL between backups', async () => {
      const lost = await site.archiveWal();
      await site.archiveWal();
      // The agent sweeps the archive by itself.
      await waitFor('the sweep', () => existsSync(site.storedSegment(lost)));
      for (const path of [join(site.cluster.arclogPath, lost), site.storedSegment(lost)]) {
        rmSync(path);
      }
      expect((await ending('validations')).error).toMatchObject({
        code: 'WAL_GAP',
        facts: { segment: lost },
      });
      expect(await fleet.get('/v1/clusters/shop')).toMatchObject({
        timelines: [{ timeline: 1, gaps: [{ firstSegment: lost }] }],
      });
    });

    it('previews and applies retention', async () => {
      await fleet.run('shop/backups', { mode: 'full' });
      const preview = await fleet.run('shop/retentions', { keepDataGenerations: 1, dryRun: true });
      expect(preview.result['decisions'].map(({ keep }) => keep)).toEqual([
        true,
        false,
        false,
        false,
        false,
        false,
      ]);
      expect(new Set(await site.statuses())).toEqual(new Set(['OK']));

      const third = await fleet.run('shop/backups', { mode: 'full' });
      expect(third.result['deleted']).toHaveLength(5);

      const applied = await fleet.run('shop/retentions', { keepDataGenerations: 1 });
      expect(stepStates(applied)).toEqual([
        'plan: succeeded',
        'delete: succeeded',
        'expire-wal: succeeded',
      ]);
      expect(applied.result['expiredWalFiles']).toBeGreaterThan(0);
      expect((await backups()).filter(({ status }) => status === 'OK')).toHaveLength(1);
    });

    it('combines a chain, and lets it expire once the synthetic FULL is validated', async () => {
      await fleet.run('shop/backups', { mode: 'incremental' });
      const [source] = await backups();
      const { steps } = await fleet.run('shop/combines');
      expect(steps.map(({ name }) => name)).toEqual(['combine', 'validate', 'retention']);

      await fleet.run('shop/retentions', { keepDataGenerations: 1 });
      expect((await backups()).filter(({ status }) => status === 'OK')).toMatchObject([
        { mode: 'full', combinedFrom: { id: source.id } },
      ]);
    });

    it('restores in place to just before a transaction, and pauses there when asked', async () => {
      const expected = await rowsOf(site.cluster, 't');
      const xid = await site.cluster.value([
        'BEGIN',
        'DELETE FROM t',
        'CREATE TABLE mark AS SELECT txid_current()',
        'COMMIT',
        'TABLE mark',
      ]);

      const target = { xid: Number(xid), inclusive: false, action: 'pause' };
      const { result } = await fleet.run('shop/restores', { target, start: true, confirm: 'shop' });
      expect(result['server']).toMatchObject({ state: 'paused', port: site.cluster.port });
      expect(await rowsOf(site.cluster, 't')).toBe(expected);
    });

    it('keeps its history over a restart', async () => {
      const before = await fleet.get('/v1/workflows');
      expect(await fleet.server!.kill('SIGTERM')).toMatchObject({ code: 0 });
      await fleet.startServer();
      expect(await fleet.get('/v1/workflows')).toEqual(before);

      // The agent has found its way back too.
      await fleet.run('shop/validations');
    });
  });
}
