import { expect, inject, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { Cluster } from '../../sandbox/cluster.js';
import { Fleet } from '../../sandbox/fleet.js';
import { expectError, testSandbox } from '../support/site.js';

it('keeps the whole audit log, until a setting has its old entries removed in batches', async () => {
  const sandbox = await testSandbox();
  const database = await Cluster.create(sandbox, inject('pgBin'), 'database', {
    template: inject('template'),
    settings: { archive_mode: 'off' },
  });
  const PGMUSTER_DATABASE_URL = `postgres://postgres@127.0.0.1:${database.port}/postgres`;
  const fleet = await Fleet.start(sandbox, { PGMUSTER_DATABASE_URL });
  await fleet.send('POST', '/v1/tokens', { name: 'new', role: 'viewer' });

  const entries = (count: number, age: string) =>
    `INSERT INTO pgmuster.audit (at, actor, address, method, path, body)
     SELECT now() - interval '${age}', '${age}', '', 'POST', '/', '{}' FROM generate_series(1, ${count})`;
  await database.sql([
    // A clock that was set back leaves entries out of order.
    entries(1300, '20 years'),
    entries(2, '719 hours'),
    entries(1200, '721 hours'),
    `CREATE TABLE removals (transaction xid8 DEFAULT pg_current_xact_id());
     CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
       AS 'BEGIN INSERT INTO removals DEFAULT VALUES; RETURN NULL; END';
     CREATE TRIGGER note AFTER DELETE ON pgmuster.audit FOR EACH ROW EXECUTE FUNCTION note()`,
  ]);

  await fleet.server!.kill('SIGTERM');
  await fleet.startServer({ PGMUSTER_HISTORY: '1s' });
  await fleet.server!.kill('SIGTERM');
  expect(await database.value('SELECT count(*) FROM pgmuster.audit')).toBe('2503');

  await fleet.startServer({ PGMUSTER_AUDIT_HISTORY: '30d' });
  await fleet.server!.printed(/trimmed the audit log by 2500 /);
  const { items } = await fleet.get<{ items }>('/v1/audit');
  expect(items.map(({ actor }) => actor)).toEqual([
    '719 hours',
    '719 hours',
    '$PGMUSTER_ADMIN_TOKEN',
  ]);
  expect(
    await database.sql('SELECT count(*)::int FROM removals GROUP BY transaction ORDER BY 1'),
  ).toEqual([{ count: 500 }, { count: 1000 }, { count: 1000 }]);
});

it.each(['30', '0d', 'for ever'])('refuses to keep the audit log for "%s"', async (text) => {
  const PGMUSTER_HOME = (await testSandbox()).path('api');
  const env = { PGMUSTER_HOME, PGMUSTER_PORT: '0', PGMUSTER_AUDIT_HISTORY: text };
  await using server = Child.pgmuster(['server'], env);
  expectError(await server.ended, 'INVALID_SETTINGS', 12);
  expect(server.stderr).toContain('PGMUSTER_AUDIT_HISTORY');
});
