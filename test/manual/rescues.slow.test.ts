import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { rowsOf } from '../support/site.js';
import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

it.skipIf(lacksDebian())(
  'the page on rescues brings back a dropped table, and the rows of a damaged page',
  { timeout: 400_000 },
  async () => {
    const host = await Host.protected();
    const guide = new Reader(host, 'docs/rescues.md');
    await host.run('HOME=/var/lib/postgresql');
    host.names.set('/var/run/postgresql', host.env.PGHOST!);
    host.names.set('-p 5432', `-p ${host.cluster.port}`);
    await host.run(`pg_ctlcluster 15 main stop
      ${host.cluster.pgBin}/pg_checksums --enable --no-sync
      pg_ctlcluster 15 main start`);
    await host.sql(
      `INSERT INTO customers SELECT n, 'customer ' || n FROM generate_series(2001, 6000) AS n`,
      'ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers, ENABLE ROW LEVEL SECURITY',
      'CREATE POLICY own_orders ON orders USING (customer = 1)',
      'VACUUM FREEZE customers',
    );
    await host.run('pgmuster backup -b full && pgmuster validate');
    await host.takeOrders(8210);
    const state = async () => [
      await rowsOf(host.cluster, 'orders', 'shop'),
      await rowsOf(host.cluster, 'customers', 'shop'),
      await host.run(`pg_dump --schema-only shop | grep -v 'restrict '`),
    ];
    const whole = await state();

    await host.sql('DROP TABLE orders');
    await guide.follow('Bring a table back');
    expect(await state()).toEqual(whole);

    const file = await host.cluster.value(`SELECT pg_relation_filepath('customers')`, 'shop');
    host.names.set('base/16384/16390', file);
    await host.run('pg_ctlcluster 15 main stop');
    flipByte(join(host.cluster.pgdata, file), 30 * 8192 + 5000);
    await host.run('pg_ctlcluster 15 main start');
    await expect(state()).rejects.toThrow('invalid page in block 30');
    await guide.follow('A page is damaged');
    expect(await state()).toEqual(whole);
    guide.finish();
  },
);
