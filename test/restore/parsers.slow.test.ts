// What a restore notes on its host, and what Patroni tells it.
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';

import { expect, it, onTestFinished } from 'vitest';

import { RestoreLedger } from '#agent/restore-ledger';
import { RESTORE_MARKER } from '#engine/own-files';
import {
  WORK_FOLDER,
  missingPart,
  readKeptState,
  writeKeptState,
  type KeptState,
} from '#engine/restore/observe/kept-state';
import { readMarker } from '#engine/restore-marker';
import { Patroni } from '#patroni/client';
import { lookAt } from '#patroni/view';
import { parseLsn } from '#postgres/wal/lsn';

import { refusedUnless, survivesDamage } from '../support/damage.js';
import { testSandbox } from '../support/site.js';

/** Has `read` find each damaged copy of a value's JSON at `path`. */
function survivesAt(path: string, sample: unknown, read: () => Promise<unknown>) {
  const parse = (bytes: Buffer) => {
    writeFileSync(path, bytes);
    return read();
  };
  return survivesDamage(JSON.stringify(sample), parse, { syntax: 'json', numRuns: 200 });
}

function keptIn(pgdata: string): KeptState {
  const access = { mode: 0o700, uid: 1, gid: 1 };
  return {
    phase: 'swapping',
    pgdata,
    since: 1,
    bytes: 2,
    living: 1,
    known: 2,
    marks: [[1, 0x3000000n]],
    areas: [
      { directory: pgdata, work: join(pgdata, WORK_FOLDER) },
      { directory: '/srv/fast/PG_17', work: join(pgdata, WORK_FOLDER, 'none'), isNew: true },
    ],
    preserved: [join(pgdata, 'log')],
    directories: [{ path: pgdata, access }],
    files: [{ path: '/srv/etc/postgresql.conf', was: { ...access, content: 'IyBoaQ==' } }],
    asides: [{ from: '/srv/a', to: '/srv/b' }],
  };
}

it('the record of a kept cluster, whose paths are all absolute, since an undo empties them', async () => {
  const pgdata = await (await testSandbox()).directory('data');
  const path = join(pgdata, WORK_FOLDER, 'state.json');
  mkdirSync(join(pgdata, WORK_FOLDER));
  await writeKeptState(keptIn(pgdata));

  await survivesAt(path, JSON.parse(readFileSync(path, 'utf8')), async () => {
    const state = await readKeptState(pgdata);
    if (!state) return;
    expect(state.areas.length).toBeGreaterThan(0);
    for (const { directory, work } of state.areas) {
      expect([directory[0], work[0]]).toEqual(['/', '/']);
    }
    expect(new Date(state.since).getTime()).not.toBeNaN();
    await missingPart(state);
  });
});

it('the record of an undo that was cut off, after its directory has been moved', async () => {
  const sandbox = await testSandbox();
  const [was, is] = [sandbox.path('was'), await sandbox.directory('is')];
  mkdirSync(join(is, WORK_FOLDER));
  writeFileSync(join(is, WORK_FOLDER, 'state.json'), JSON.stringify({ ...keptIn(was), marks: [] }));
  expect(await readKeptState(is)).toEqual({ ...keptIn(is), marks: [] });
});

it("a restore's marker", async () => {
  const pgdata = await (await testSandbox()).directory('data');
  const landing = {
    timeline: 1,
    known: 2,
    from: '0/3000148',
    to: '0/3000200',
    lastCommits: ['2026-03-04 15:30:00+00'],
  };
  const sample = {
    finished: true,
    formerTimeline: 1,
    tablespaceFolders: ['/srv/fast/PG_17'],
    copy: false,
    requestId: 'id',
    landing,
  };

  await survivesAt(join(pgdata, RESTORE_MARKER), sample, async () => {
    const marker = await readMarker(pgdata);
    refusedUnless(marker);
    const { from, to } = marker!.landing ?? landing;
    expect(() => [from, to ?? from].map(parseLsn)).not.toThrow();
  });
});

it("the agent's records of restores, of a member's files and of copies", async () => {
  const sandbox = await testSandbox();
  const statePath = await sandbox.directory('state');
  const ledger = await RestoreLedger.open({ name: 'db-1', statePath } as never, () => {});
  const folder = join(statePath, 'restores-of-db-1');

  const entry = { continueBy: 1, cancelled: 0, done: { 'plan 1': { backupId: 'id' } } };
  await survivesAt(join(folder, 'workflow'), entry, () => ledger.read('workflow'));
  const files = {
    files: { 'postgresql.conf': 'IyBoaQ==' },
    configDirectory: '/srv/etc',
    port: 5432,
  };
  await survivesAt(join(folder, 'files-of-shop'), files, () => ledger.memberFiles('shop'));

  const pgdata = await sandbox.directory('copy');
  const id = '6f1c2d3e-0000-4000-8000-000000000000';
  const marker = {
    finished: true,
    formerTimeline: null,
    tablespaceFolders: [],
    copy: true,
    requestId: id,
  };
  writeFileSync(join(pgdata, RESTORE_MARKER), JSON.stringify(marker));
  const copy = {
    id,
    cluster: 'shop',
    pgdata,
    port: 5433,
    bytes: 1,
    target: 'the end',
    createdAt: '2026-03-04T15:30:00.000Z',
  };
  await ledger.copies.add(copy as never);
  await survivesAt(join(folder, 'copies', id), copy, async () =>
    refusedUnless((await ledger.copies.of('shop')).length > 0),
  );
});

const PATRONI = {
  '/patroni': {
    state: 'running',
    role: 'primary',
    pause: true,
    database_system_identifier: '7312345678901234567',
    xlog: { location: 50331648 },
    patroni: { version: '4.0.4', scope: 'shop', name: 'pg1' },
  },
  '/cluster': {
    members: [
      { name: 'pg1', role: 'leader', host: '127.0.0.1', port: 5432 },
      { name: 'pg2', role: 'replica', host: '127.0.0.1', port: 5433 },
    ],
    pause: true,
  },
  '/config': {
    ttl: 30,
    pgmuster_restore: { workflow: 'id', run: 1, member: 'pg1', inherited: false },
  },
};

it.each(Object.keys(PATRONI))("Patroni's reply to GET %s", async (path) => {
  let damaged: Buffer;
  const server = createServer(({ url }, response) => {
    response.end(url === path ? damaged : JSON.stringify(PATRONI[url!]));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const patroni = new Patroni({ url }, new AbortController().signal);

  await survivesDamage(
    JSON.stringify(PATRONI[path]),
    (reply) => {
      damaged = reply;
      return lookAt(patroni);
    },
    { syntax: 'json', numRuns: 100 },
  );
});
