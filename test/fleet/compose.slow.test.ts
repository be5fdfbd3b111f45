import { expect, inject, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { Compose } from '../support/containers.js';
import { lacks } from '../support/fleet.js';
import { testSandbox } from '../support/site.js';

const { mount, debianBin } = inject('parts');

it.skipIf(!mount || !debianBin || lacks('Redis'))(
  "docker-compose.yml's backup host protects a stock PostgreSQL whose files it cannot see",
  { timeout: 400_000 },
  async () => {
    const password = 'a-Secret_of-the-backup-role';
    const compose = await Compose.create(await testSandbox(), {
      REDIS_PASSWORD: 'of-the-queue',
      PGMUSTER_TOKEN: 'an-admin-token',
      POSTGRES_PASSWORD: 'of-the-superuser',
      BACKUP_PASSWORD: password,
    });
    const run = async (service: string, script: string) =>
      (await compose.exec(service, 'sh', '-c', script).succeeded()).trim();
    const fleet = async (words: string) =>
      JSON.parse(await run('backup-1', `pgmuster fleet ${words} --json`));
    const sql = (statement: string) => run('shop-db', `psql -Atc "${statement}"`);
    const streams = () =>
      waitFor(
        'the stream',
        async () => (await fleet('status'))[0]?.archiver?.stream?.state === 'streaming',
      );

    await (await compose.up('queue')).printed(/Ready to accept/);
    const [api, , host] = await Promise.all(
      ['api', 'shop-db', 'backup-1'].map((name) => compose.up(name)),
    );
    await host.printed(/serving shop/);
    await streams();

    expect(
      await run(
        'backup-1',
        `find / -name PG_VERSION -not -path '/usr/*' -not -path '/opt/*' -not -path '/proc/*' 2>/dev/null; pgrep -x postgres; true`,
      ),
    ).toBe('');
    expect(await run('shop-db', 'command -v pgmuster; ls /opt 2>/dev/null; true')).toBe('');
    expect(await sql('SHOW archive_mode')).toBe('off');

    await sql('CREATE TABLE t AS SELECT generate_series(1, 1000) AS id');
    await fleet('backup shop -b full');

    // A new container has only its volumes. The slot keeps what was written meanwhile.
    await host.kill();
    await sql('INSERT INTO t SELECT generate_series(1001, 1500)');
    const again = await compose.up('backup-1');
    await again.printed(/serving shop/);
    const end = await sql('SELECT pg_current_wal_flush_lsn()');
    await waitFor(
      'the last rows to be stored',
      async () =>
        (await sql(
          `SELECT restart_lsn >= '${end}' FROM pg_replication_slots WHERE slot_name = 'pgmuster'`,
        )) === 't',
    );

    await fleet('restore shop -D /restores/copy --copy-port 5544 --start');
    expect(await run('backup-1', 'psql -p 5544 -Atc "SELECT count(*), sum(id) FROM t"')).toBe(
      '1500|1125750',
    );

    const printed = [api, host, again].map(({ stdout, stderr }) => stdout + stderr).join('');
    expect(printed).not.toContain(password);
    const holders = (folder: string) => `grep -rlF ${password} ${folder}; true`;
    expect(await run('api', holders('/var/lib/pgmuster'))).toBe('');
    expect(await run('queue', holders('/data'))).toBe('');
    expect(await run('backup-1', holders('/var/lib/pgmuster /backups'))).toBe(
      '/var/lib/pgmuster/agent.yaml',
    );
    expect(await run('backup-1', 'stat -c %a /var/lib/pgmuster/agent.yaml')).toBe('600');
  },
);
