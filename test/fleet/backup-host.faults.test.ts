import { readFileSync } from 'node:fs';

import { describe, expect } from 'vitest';

import { runningPostmaster } from '#postgres/server/postmaster';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { invitation, lacks, startFleet, startJoined } from '../support/fleet.js';
import { PASSWORD, remoteCluster, standbyOf } from '../support/remote-cluster.js';
import { it } from '../support/share.js';
import { insertRows, rowsOf, testSandbox } from '../support/site.js';

describe.skipIf(lacks('Redis'))('a backup host', () => {
  it('gives up a primary that freezes in mid-backup, and begins again after a late failover', async () => {
    const sandbox = await testSandbox();
    const [fleet, a] = await Promise.all([
      startFleet(sandbox, 'Redis'),
      remoteCluster(sandbox, 'a'),
    ]);
    const b = await standbyOf(sandbox, a, 'b');
    const [repository, file] = [sandbox.path('shop'), sandbox.path('backup-1.yaml')];
    await Child.pgmuster(
      [
        ...(await invitation(fleet, 'shop', '--agent', 'backup-1')),
        '--remote',
        '--host=127.0.0.1,127.0.0.1',
        `--port=${a.port},${b.port}`,
        '--username=backup',
        `--config=${file}`,
        `--backup-path=${repository}`,
        `--pg-bin=${a.pgBin}`,
        `--restore-root=${sandbox.path('restores')}`,
      ],
      { PGPASSWORD: PASSWORD },
    ).succeeded();
    const agent = await startJoined(fleet, sandbox, 'backup-1');
    await agent.printed(/streaming timeline 1/);

    // A backup begins with a checkpoint, so it waits here for as long as the checkpointer does.
    const { pid } = (await runningPostmaster(a.pgdata))!;
    const checkpointer = await a.value(
      `SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'`,
    );
    let frozen = [Number(checkpointer)];
    const send = (signal: NodeJS.Signals) => {
      for (const one of frozen) {
        try {
          process.kill(one, signal);
        } catch {
          // A session may have ended since it was listed.
        }
      }
    };
    sandbox.use({ [Symbol.asyncDispose]: () => Promise.resolve(send('SIGCONT')) });
    send('SIGSTOP');
    const backup = await fleet.post('shop/backups', { mode: 'full' });
    await a.waitUntil(`EXISTS (SELECT FROM pg_stat_progress_basebackup)`);
    process.kill(pid, 'SIGSTOP');
    frozen = [
      pid,
      ...readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ').map(Number),
    ];
    send('SIGSTOP');

    await agent.printed(/no longer answers/);
    // Only after its last attempt is it for the API to hold the workflow, and to move it.
    await agent.printed(/("jobId"[^\n]*no primary answers[^]*){2}/);
    await b.sql('SELECT pg_promote()');
    expect(await fleet.finished(backup)).toMatchObject({
      state: 'succeeded',
      agentReason: expect.stringMatching('begins again'),
    });

    await b.sql(insertRows('t', 2001, 2100));
    const end = await b.value('SELECT pg_current_wal_flush_lsn()');
    await b.waitUntil(`EXISTS (SELECT FROM pg_replication_slots WHERE restart_lsn >= '${end}')`);
    const [pgdata, copyPort] = [sandbox.path('restores', 'copy'), await reservePort()];
    await fleet.run('shop/restores', { pgdata, copyPort, start: true });
    expect(await rowsOf(new Cluster(b.pgBin, pgdata, copyPort, '', ''), 't')).toEqual(
      await rowsOf(b, 't'),
    );

    // The repository knows the list, and the slot goes wherever a server answers.
    await agent.kill('SIGTERM');
    const drop = await Child.pgmuster(['stream', '--drop-slot', '-B', repository], {
      PGPASSWORD: PASSWORD,
    }).ended;
    expect(drop.stderr).toContain(`127.0.0.1:${a.port} may still have the slot`);
    expect(await b.value('SELECT count(*) FROM pg_replication_slots')).toBe('0');
  });
});
