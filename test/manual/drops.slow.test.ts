import { expect, it } from 'vitest';

import { Host, lacksDebian } from './host.js';
import { Reader } from './reader.js';

it.skipIf(lacksDebian())('the guide brings a dropped table and a dropped column back', async () => {
  const host = await Host.protected();
  const guide = new Reader(host, 'docs/reverting-drops.md');
  await host.sql(
    'ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers',
    'CREATE VIEW names AS SELECT name FROM customers',
    'ALTER TABLE customers ENABLE ROW LEVEL SECURITY',
    'CREATE POLICY own ON customers USING (name = current_user)',
  );
  const facts = `SELECT md5(string_agg(name || placed_at, '' ORDER BY o.id))
    FROM orders o JOIN customers c ON c.id = customer WHERE o.id <= 40000`;
  const before = await host.cluster.value(facts, 'shop');

  await host.sql('DROP TABLE customers CASCADE');
  await guide.follow('A table was dropped');
  await host.sql('ALTER TABLE orders DROP placed_at');
  await host.takeOrders(5);
  await guide.follow('A column was dropped');

  expect(await host.cluster.value(facts, 'shop')).toBe(before);
  expect(await host.cluster.value('SELECT count(placed_at) FROM orders', 'shop')).toBe('40005');
  guide.finish();
});
