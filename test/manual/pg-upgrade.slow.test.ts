import { join } from 'node:path';

import { expect, it } from 'vitest';

import { Cluster } from '../../sandbox/cluster.js';
import { readyForUpgrade, upgradeBins } from '../support/pg-upgrade.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

const lacksLater = () => upgradeBins().newMajor === upgradeBins().oldMajor;

it.skipIf(lacksDebian() || lacksLater())(
  'the guide takes a cluster through pg_upgrade, and back',
  async () => {
    const { oldBin, newBin, newMajor } = upgradeBins();
    const host = await Host.protected();
    const guide = new Reader(host, 'docs/pg-upgrade.md');
    const old = host.cluster;
    const pgdata = host.sandbox.path('var/lib/postgresql/new');
    host.names.set('/var/lib/postgresql/18/main', pgdata);
    host.names.set('PostgreSQL 18', `PostgreSQL ${newMajor}`);
    await host.takeOrders(5);
    const moment = await old.now();
    await host.takeOrders(5);

    await readyForUpgrade(old);
    await host.run(`
    pg_ctlcluster 15 main stop
    ${newBin}/initdb -D ${pgdata} -U postgres -A trust -N --locale C.UTF-8 ${newMajor >= 18 ? '--no-data-checksums' : ''}
    ${newBin}/pg_upgrade -N -U postgres -b ${oldBin} -B ${newBin} -d /etc/postgresql/15/main -D ${pgdata} -p $PGPORT -P $PGPORT -s $PGHOST
    cat /etc/postgresql/15/main/conf.d/pgmuster.conf >> ${pgdata}/postgresql.conf`);
    const upgraded = new Cluster(newBin, pgdata, old.port, join(host.env.HOME!, 'new.log'), '');
    await upgraded.configure({ unix_socket_directories: host.env.PGHOST! });
    await upgraded.start();
    await guide.follow('Upgrade');
    await host.takeOrders(7);

    guide.values.set('2026-03-04 15:00:00', moment);
    await guide.follow('Restore a moment from before');
    const port = Number(await host.run('sed -n 4p /srv/before/postmaster.pid'));
    const count = 'SELECT count(*) FROM orders';
    expect(await new Cluster(oldBin, '', port, '', '').value(count, 'shop')).toBe('40005');

    await upgraded.stop();
    await host.run('pg_ctlcluster 15 main start');
    await guide.follow('Take the upgrade back');
    await host.run(`
    pgmuster backup -b incremental && pgmuster validate
    pgmuster drill -d shop --check-sql 'SELECT count(*) = 40010 FROM orders'
    pgmuster drill -d shop --generation 2 --pg-bin ${newBin} --check-sql 'SELECT count(*) = 40017 FROM orders'`);
    guide.finish();
  },
);
