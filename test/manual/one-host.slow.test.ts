import {
  existsSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { userInfo } from 'node:os';

import { describe, expect, inject, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { unpack } from '../support/fixtures.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

const orders = (host: Host) => rowsOf(host.cluster, 'orders', 'shop');

describe.skipIf(lacksDebian())('the guides for one host', { timeout: 400_000 }, () => {
  it('protect a cluster, after which the README undoes an accident', async () => {
    const host = await Host.withShop();
    const guide = new Reader(host, 'docs/getting-started.md');
    host.names.set('-o postgres', `-o ${host.sandbox.owner?.uid ?? userInfo().uid}`);
    await guide.follow('Make a repository');
    await guide.follow('Turn archiving on');
    await guide.follow('Back up');

    // Cron has only the variables of its file, and finds the command by that file's PATH.
    symlinkSync(inject('executable'), host.real('/usr/local/bin/pgmuster'));
    const crontab = guide.file('Keep it going', 'crontab');
    const variables = crontab.match(/^\w+=.*/gm)!.join(' ');
    for (const [, job] of crontab.matchAll(/^[\d*].* postgres (.*)/gm)) {
      const printed = await host.run(`env -u BACKUP_PATH -u PGDATA ${variables} sh -c '${job}'`);
      expect(printed).toBe('');
    }
    expect(JSON.parse(await host.run('pgmuster show --json'))).toMatchObject(
      ['incremental', 'full', 'full'].map((mode) => ({ mode, status: 'OK' })),
    );
    await guide.follow('Prove that it restores');
    guide.finish();

    await host.takeOrders(8210);
    const rows = await orders(host);
    await host.sql('UPDATE orders SET customer = 0');
    const readme = new Reader(host, 'README.md');
    await readme.follow('pgmuster');
    readme.finish();
    expect(await orders(host)).toBe(rows);
  });

  it('take accidents back, and bring back a database', async () => {
    const host = await Host.protected();
    host.env.TMPDIR = await host.sandbox.directory('tmp');
    host.names.set('/tmp', host.env.TMPDIR);
    const guide = new Reader(host, 'docs/accidents.md');
    const customers = () => rowsOf(host.cluster, 'customers', 'shop');
    await host.takeOrders(8210);
    const rows = await orders(host);

    await host.sql('UPDATE orders SET customer = 0');
    await guide.follow('Find the accident');
    await guide.follow('Take it back');
    expect(await orders(host)).toBe(rows);

    await host.sql('DELETE FROM customers', `INSERT INTO customers VALUES (7, 'newcomer')`);
    await guide.follow('Rows have changed again');
    const named = `SELECT count(*) FROM customers WHERE name = 'customer ' || id`;
    expect(await host.cluster.value(named, 'shop')).toBe('1999');

    guide.values.set('2026-03-04 15:55:00+00', await host.cluster.now());
    await host.sql(
      ...Array.from({ length: 200 }, (_, i) => `DELETE FROM orders WHERE id / 3 = ${i + 1}`),
    );
    await guide.follow('A job did harm bit by bit');
    expect(await orders(host)).toBe(rows);

    const before = [rows, await customers()];
    await host.cluster.sql('DROP DATABASE shop');
    await guide.follow('A database was dropped');
    expect([await orders(host), await customers()]).toEqual(before);
    guide.finish();
  });

  it('go back in time, and undo that', async () => {
    const host = await Host.protected();
    const guide = new Reader(host, 'docs/point-in-time.md');
    await host.takeOrders(8210);
    const good = await orders(host);
    guide.values.set('2026-03-04 15:30:00+00', await host.cluster.now());
    await host.sql('UPDATE orders SET customer = 0');
    const bad = await orders(host);

    // These come first, while the target's WAL is still only in pg_wal.
    await guide.follow('Read the plan');
    await guide.follow('Restore a copy instead');
    expect(await orders(host)).toBe(bad);

    await guide.follow('Restore');
    await guide.follow('Look, then open');
    await host.cluster.waitUntil('NOT pg_is_in_recovery()');
    expect(await orders(host)).toBe(good);

    await host.takeOrders(1);
    await host.takeOrders(1);
    await guide.follow('Undo the restore');
    expect(await orders(host)).toBe(bad);
    guide.finish();
  });

  it('restore onto a new host', async () => {
    const host = await Host.protected();
    const guide = new Reader(host, 'docs/lost-host.md');
    await host.takeOrders(8210);
    await host.archiveWal();
    const archived = await orders(host);
    await host.takeOrders(5);

    const old = host.cluster;
    await old.stop('immediate');
    rmSync(old.pgdata, { recursive: true });
    rmSync(host.real('/etc/postgresql'), { recursive: true });
    host.logOut();
    await guide.follow('Ask what there is');

    await host.createCluster(old.port);
    const logLink = host.real('/etc/postgresql/15/main/log');
    const logFile = readlinkSync(logLink);
    await guide.follow('Restore');
    // Without these two, Debian's tools would use the real /var/run and /var/log.
    await host.sandbox.directory('run');
    symlinkSync(logFile, logLink);

    await guide.follow('Start the server', /^psql/);
    await host.cluster.waitUntil('NOT pg_is_in_recovery()');
    await guide.follow('Start the server');
    expect(await orders(host)).toBe(archived);
    await guide.follow('Protect it again');
    guide.finish();
  });

  it('go back in time on a promoted standby, which keeps its own port and settings', async () => {
    const host = await Host.protected();
    const port = await reservePort();
    const [data, etc] = ['/var/lib/postgresql/15/main', '/etc/postgresql/15/main'].map((path) =>
      host.real(path),
    );
    const pgCtl = `${host.cluster.pgBin}/pg_ctl --silent -D ${data}2 -l ~/standby.log`;
    await host.run(
      `cp -a ${etc} ${etc}2 && mkdir -m 700 ${data}2 && chown --reference ${data} ${data}2`,
      { asRoot: true },
    );
    await host.run(`
      set -e
      pg_basebackup -c fast -R -D ${data}2
      sed -i -e 's#${data}#&2#; s#${etc}#&2#; /^external_pid_file/d; s/^port = .*/port = ${port}/' ${etc}2/postgresql.conf
      ${pgCtl} start -o '-c config_file=${etc}2/postgresql.conf'`);
    await host.cluster.stop();
    await host.run(`${pgCtl} promote`);
    const heir = new Cluster(host.cluster.pgBin, `${data}2`, port, '', '');

    for (const round of [1, 2]) {
      await heir.sql(`INSERT INTO orders (customer) VALUES (${round})`, 'shop');
      const rows = await rowsOf(heir, 'orders', 'shop');
      const time = await heir.now();
      await heir.sql('DELETE FROM orders', 'shop');
      await host.run(`${pgCtl} stop`);
      const printed = await host.run(
        `pgmuster restore -D ${data}2 --trust-destination --start --recovery-target-action promote --recovery-target-time '${time}'`,
      );
      expect(printed, `round ${round}`).toContain(`on port ${port}`);
      expect(await rowsOf(heir, 'orders', 'shop')).toBe(rows);
      expect(await heir.value('SHOW hba_file')).toBe(`${etc}2/pg_hba.conf`);
    }
    await host.run(`${pgCtl} stop`);
  });

  // pg_rman 1.3.19 wrote the sample catalog, for PostgreSQL 15.
  it.skipIf(!existsSync('/usr/lib/postgresql/15/bin'))('move from pg_rman', async () => {
    const host = await Host.create();
    const guide = new Reader(host, 'docs/pg_rman.md');
    unpack('pg_rman-catalog', await host.sandbox.directory('backups'));
    renameSync(host.real('/backups/catalog'), host.real('/backups/main'));
    const ini = host.real('/backups/main/pg_rman.ini');
    writeFileSync(ini, host.real(readFileSync(ini, 'utf8')));
    await host.sandbox.directory('srv/sample/shop/arclog');
    await host.run('chown -R --reference /backups /backups', { asRoot: true });

    await guide.follow('Import the catalog');
    await guide.follow('Switch the scripts over');
    // The drill's own query proves the rows: these are the orders at the catalog's end.
    guide.values.set('count(*) > 0', 'count(*) = 1001 AND sum(id) = 510499');
    await guide.follow('Try a restore');
    guide.finish();
  });
});
