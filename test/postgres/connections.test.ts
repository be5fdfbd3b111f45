import { chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';

import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import { EXECUTABLE } from '#common/installation';
import { runProgram } from '#postgres/server/pg-ctl';

import { Child, cleanEnvironment } from '../../sandbox/child.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { Site } from '../support/site.js';

let sandbox: Sandbox;
let site: Site;

const CHECK = ['backup', '-b', 'full', '--check'];
const SECRET = 'p:a\\ss';
const me = userInfo().username;

async function exitCode(args: string[], env: object = {}) {
  const { code, stderr } = await site.start([...CHECK, ...args], { PGDATABASE: 'postgres', ...env })
    .ended;
  expect(stderr).not.toContain(SECRET);
  return code;
}

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  site = await Site.create({ sandbox });
  const { cluster } = site;
  const roles = ['secret', 'tls', 'plain'].map(
    (name) => `CREATE ROLE ${name} SUPERUSER LOGIN PASSWORD '${SECRET}'`,
  );
  await site.sql(
    ...roles,
    'CREATE ROLE nobody_special LOGIN',
    ...(me === 'postgres' ? [] : [`CREATE ROLE "${me}" SUPERUSER LOGIN`]),
  );

  for (const name of ['server', 'other']) {
    const files = [
      '-keyout',
      join(cluster.pgdata, `${name}.key`),
      '-out',
      join(cluster.pgdata, `${name}.crt`),
    ];
    await runProgram(
      'openssl',
      [
        'req',
        '-x509',
        '-nodes',
        '-newkey',
        'ec',
        '-pkeyopt',
        'ec_paramgen_curve:prime256v1',
        '-subj',
        '/CN=localhost',
        ...files,
      ],
      sandbox,
    );
  }
  const rules = [
    'local all all peer',
    'host all secret all scram-sha-256',
    'hostssl all tls all trust',
    'hostnossl all plain all trust',
    'host all postgres,nobody_special all trust',
  ];
  writeFileSync(join(cluster.pgdata, 'pg_hba.conf'), rules.join('\n'));
  await cluster.configure({ ssl: 'on', unix_socket_directories: '/tmp' });
  await cluster.stop();
  await cluster.start();
});
afterAll(async () => {
  await site.cluster.stop();
  await sandbox[Symbol.asyncDispose]();
});

it('uses the Unix socket and the name of the system user by default', async () => {
  expect(await exitCode([], { PGHOST: '', PGUSER: '' })).toBe(0);
  expect(await exitCode(['-h', '/tmp', '-U', me])).toBe(0);
  expect(await exitCode(['-h', '/tmp', '-U', 'plain'])).toBe(15);
});

it('takes the port of the server on PGDATA when neither host nor port is named', async () => {
  expect(await exitCode([], { PGHOST: '', PGPORT: '', PGUSER: '' })).toBe(0);
});

it('finds a password in PGPASSWORD, in a private .pgpass, or on standard input with -W', async () => {
  const asSecret = ['-U', 'secret'];
  expect(await site.refuses([...CHECK, ...asSecret, '-w'], 'CONNECTION_FAILED', 15)).toMatch(
    /wants a password/,
  );
  expect([
    await exitCode(asSecret, { PGPASSWORD: SECRET }),
    await exitCode(asSecret, { PGPASSWORD: 'wrong' }),
  ]).toEqual([0, 15]);

  const file = sandbox.path('.pgpass');
  writeFileSync(
    file,
    `# comment\n*:1:*:secret:wrong\n127.0.0.1:${site.cluster.port}:*:secret:p\\:a\\\\ss\n`,
    { mode: 0o600 },
  );
  expect(await exitCode(asSecret, { HOME: sandbox.root })).toBe(0);
  chmodSync(file, 0o644);
  expect(await exitCode(asSecret, { PGPASSFILE: file })).toBe(15);
  rmSync(file);

  const env = { ...site.env, PGDATABASE: 'postgres', PGPASSWORD: 'wrong' };
  const prompted = Child.pgmuster([...CHECK, ...asSecret, '-W'], env, { stdio: 'pipe' });
  prompted.process.stdin!.end(`${SECRET}\n`);
  expect(await prompted.ended).toMatchObject({ code: 0, stderr: 'Password: \n' });
});

it('asks for a password on a terminal, without showing it, and draws a progress bar there', async () => {
  const env = {
    ...cleanEnvironment(),
    ...site.env,
    PGDATABASE: 'postgres',
    EXECUTABLE,
    SHELL: '/bin/sh',
  };
  const terminal = sandbox.use(
    new Child(
      'script',
      ['-qec', 'stty cols 120; "$EXECUTABLE" backup -b full -U secret -P', '/dev/null'],
      { env, stdio: 'pipe' },
    ),
  );
  await terminal.printed(/Password: /);
  terminal.process.stdin!.write(`${SECRET}\r`);

  const screen = await terminal.succeeded();
  expect(screen).toMatch(/copy \[={20}\] 100% \S+ of \S+, \S+B\/s, 0:00:00 left/);
  expect(screen).not.toContain(SECRET);
});

it.each([
  ['', 'tls', undefined, 0],
  ['', 'plain', undefined, 0],
  ['allow', 'tls', undefined, 0],
  ['disable', 'tls', undefined, 15],
  ['require', 'tls', undefined, 0],
  ['require', 'plain', undefined, 15],
  ['require', 'tls', 'other.crt', 15],
  ['verify-ca', 'tls', undefined, 15],
  ['verify-ca', 'tls', 'server.crt', 0],
  ['verify-full', 'tls', 'server.crt', 15],
  ['sometimes', 'tls', undefined, 12],
])(
  'with sslmode "%s", the role %s and the root %s, exits %i as libpq would have it',
  async (PGSSLMODE, user, root, expected) => {
    expect(
      await exitCode(['-U', user], {
        PGSSLMODE,
        PGSSLROOTCERT: root && join(site.cluster.pgdata, root),
      }),
    ).toBe(expected);
  },
);

it('takes a connection string, a URI or a service', async () => {
  const { port, pgdata } = site.cluster;
  const elsewhere = { PGPORT: '1', PGSSLROOTCERT: join(pgdata, 'server.crt') };
  expect(
    await exitCode(['-d', `host=localhost port=${port} user='tls' sslmode=verify-full`], elsewhere),
  ).toBe(0);
  expect(
    await exitCode(
      ['-d', `postgresql://secret:${encodeURIComponent(SECRET)}@127.0.0.1:${port}/postgres`],
      elsewhere,
    ),
  ).toBe(0);
  expect(await exitCode(['-d', `port=${port} password=${SECRET} require_auth=md5`])).toBe(12);
  const named = `host=localhost hostaddr=127.0.0.1 user=tls sslmode=verify-full sslrootcert=${elsewhere.PGSSLROOTCERT} connect_timeout=9`;
  expect([
    await exitCode(['-d', named]),
    await exitCode([], { PGCHANNELBINDING: 'require' }),
  ]).toEqual([0, 15]);

  writeFileSync(sandbox.path('services'), `[other]\nport=2\n[main]\nport=${port}\nuser=plain\n`);
  expect(
    await exitCode([], {
      ...elsewhere,
      PGSERVICE: 'main',
      PGSERVICEFILE: sandbox.path('services'),
    }),
  ).toBe(0);
});

it('lets a role back up with exactly the grants that the manual gives', async () => {
  const asRole = ['backup', '-b', 'full', '-U', 'nobody_special', '-d', 'postgres'];
  expect(await site.refuses(asRole, 'QUERY_FAILED', 14)).toMatch(/grants/);

  const manual = readFileSync(new URL('../../docs/settings.md', import.meta.url), 'utf8');
  await site.sql(/^GRANT EXECUTE .* TO /m.exec(manual)![0] + 'nobody_special');
  expect((await site.run(...asRole, '-P')).stderr).toMatch(/^copy: 100% .* left$[^]*is complete/m);
});
