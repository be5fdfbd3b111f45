import { expect, it } from 'vitest';

import { findPgDump } from '#postgres/dump/find-pg-dump';

import { ROLES, SHOP, everything } from '../revert/drop-support.js';
import { siteOfMajor } from '../support/majors.js';
import { Shop } from '../support/reverts.js';

/** These servers come without a pg_dump, so it depends on the host whether one fits. */
it.for([12, 14, 17, 19])(
  'reverts a drop on PostgreSQL %i, or says that it needs pg_dump',
  async (major) => {
    const site = await siteOfMajor(major);
    const shop = await Shop.open(site);
    await shop.sql(...ROLES, SHOP);
    await site.backUp('full');
    const pgDump = await findPgDump(major, site.cluster.pgBin, site.sandbox.owner);
    const before = pgDump && (await everything(site.cluster, 'postgres', pgDump.path));
    const xid = await shop.commit(`DROP SCHEMA shop CASCADE; INSERT INTO countries VALUES ('it')`);

    if (pgDump) {
      await shop.revert(xid);
      expect(await everything(site.cluster, 'postgres', pgDump.path)).toEqual(before);
    } else {
      await shop.refuses(
        xid,
        new RegExp(`cannot come back: its definition needs pg_dump ${major}`),
      );
      const { tables } = await shop.revert(xid, '--table', 'countries');
      expect(tables).toMatchObject([{ table: 'public.countries', deleted: 1 }]);
    }
  },
);
