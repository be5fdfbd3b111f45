import type { Cluster } from '../sandbox/cluster.js';

export async function createOrders(cluster: Cluster, rows: number): Promise<void> {
  await cluster.sql([
    `CREATE TABLE orders (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, cents int NOT NULL, note text NOT NULL)`,
    `INSERT INTO orders (cents, note) SELECT n % 9973, md5(n::text) FROM generate_series(1, ${rows}) AS n`,
  ]);
}

/** The number of orders, and a digest of every value in them. */
export function fingerprint(cluster: Cluster): Promise<string> {
  return cluster.value(
    `SELECT count(*) || ' rows, md5 ' || md5(string_agg(orders::text, '' ORDER BY id)) FROM orders`,
  );
}

/** Runs `work` while orders are placed and changed. Also returns how many commits that was. */
export async function underLoad<T>(cluster: Cluster, work: () => Promise<T>): Promise<[T, number]> {
  await using client = await cluster.connect();
  const done = new AbortController();

  const write = async (): Promise<number> => {
    let commits = 0;
    for (; !done.signal.aborted; commits++) {
      await client.query(
        `WITH placed AS (INSERT INTO orders (cents, note) VALUES ($1, 'new') RETURNING id)
         UPDATE orders SET cents = cents + 1 WHERE id = (SELECT id - 100 FROM placed)`,
        [commits],
      );
    }
    return commits;
  };
  return await Promise.all([work().finally(() => done.abort()), write()]);
}
