import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, it } from 'vitest';

import { reasonsOfRemote } from '#catalog/health/remote-reasons';
import { PgmusterError } from '#common/errors';
import { judgeHosts } from '#engine/health/judge-hosts';
import type { Answer } from '#postgres/client/choose-server';
import { scratchDirectory } from '#repository/testing/scratch';
import { formatPublicKey } from '#workflows/signing';

import { readAgentFile } from '../agent-file.js';

describe('a remote entry', () => {
  const FILE = `name: backup-1
queue: redis://queue.example
serverKey: ${formatPublicKey(generateKeyPairSync('ed25519').privateKey)}
clusters:
  shop:
    backupPath: /backups/shop
    remote: true
    host: db-1, db-2
    port: 5432,5433
    username: backup
    password: hunter2
`;
  async function read(text: string) {
    const path = join(scratchDirectory(), 'agent.yaml');
    writeFileSync(path, text);
    return (await readAgentFile(path)).clusters.get('shop')!;
  }

  it('has a connection for each host, none of which leads to its copies', async () => {
    const { remote, connection } = await read(FILE);
    expect(remote!.servers).toMatchObject([
      { host: 'db-1', port: 5432, username: 'backup', password: 'hunter2' },
      { host: 'db-2', port: 5433, username: 'backup', password: 'hunter2' },
    ]);
    expect([connection.host, connection.port]).toEqual([undefined, undefined]);
  });

  it('streams unless it says otherwise', async () => {
    expect((await read(FILE)).stream).toBe(true);
    expect((await read(`${FILE}    stream: false\n`)).stream).toBe(false);
  });

  it.each([
    ['    remote: true\n', '', /line 5: "shop" has a list of hosts or ports, which needs "remote/],
    ['username: backup', 'pgdata: /data', /line 10: "pgdata" does not go with "remote: true"/],
    ['    host: db-1, db-2\n', '', /"shop" has "remote", which needs "host"/],
    ['5432,5433', '1,2,3', /line 8: "host" cannot be used: there are 3 ports for 2 host/],
    ['5432,5433', '5432,x', /line 9: "port" must be a port/],
    ['db-1, db-2', 'db-1:5432, db-2:5433', /line 8: "host" cannot be used: .* has a port/],
    [
      'db-1, db-2\n    port: 5432,5433',
      'db-1 db-2',
      /line 8: "host" cannot be used: .* no host's name/,
    ],
    ['db-1,', 'postgres://backup:hunter2@db-1,', /^(?!.*hunter2).*no host's name/],
    ['password', 'sqlPassword', /line 11: "sqlPassword" needs "sqlUsername"/],
  ])('refuses %j as %j', (from, to, message) =>
    expect(read(FILE.replace(from, to))).rejects.toThrow(message),
  );
});

it.each([
  ['standby primary', 'b', ''],
  ['standby', 'a', ''],
  ['down', undefined, 'critical SERVER_STOPPED'],
  ['down standby', undefined, 'critical SERVER_STOPPED'],
  ['primary primary', undefined, 'critical TWO_PRIMARIES'],
  ['down primary', 'b', 'warning SERVER_STOPPED'],
  ['refusing primary', 'b', 'warning STATE_UNKNOWN'],
  ['stranger primary', 'b', 'warning WRONG_CLUSTER'],
  ['stranger standby down', undefined, 'critical SERVER_STOPPED'],
  ['stranger standby', 'a', 'warning WRONG_CLUSTER'],
  // Its own facts then say that it is another cluster.
  ['stranger', 'a', ''],
])('of the hosts %s watches %s, and finds %j', (kinds, address, reasons) => {
  const error = new PgmusterError('CONNECTION_FAILED', 'no', { hint: '' });
  const answers = kinds.split(' ').map((kind, i) => ({
    address: 'abc'[i],
    state: kind.replace('stranger', 'primary'),
    systemIdentifier: kind === 'stranger' ? 2n : 1n,
    timeline: 1,
    position: 0,
    error,
  })) as Answer[];
  const { status, watched } = judgeHosts(answers, 1n);
  expect(watched?.address).toBe(address);
  expect(
    [...reasonsOfRemote(status)].map(({ severity, code }) => `${severity} ${code}`).join(),
  ).toBe(reasons);
});
