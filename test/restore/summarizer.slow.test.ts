import { expect, it } from 'vitest';

import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { SUMMARIZING, summariesOf } from '../support/summaries.js';

it('keeps the WAL summarizer off a history that runs backwards, and only off that', async () => {
  const site = await Site.create({ settings: SUMMARIZING });
  const { cluster } = site;
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.sql(`SELECT pg_create_restore_point('early')`);
  await site.archiveWal();
  await site.sql(insertRows('t', 11, 20), `SELECT pg_create_restore_point('late')`);
  await site.archiveWal();

  let next = 100;
  const restore = async (...args: string[]) => {
    const { stderr } = await site.restoreInPlace(...args);
    const setting = await cluster.value(`SELECT current_setting('summarize_wal')`);
    await site.sql(insertRows('t', ++next, next));
    await site.archiveWal();
    if (setting === 'off') {
      await site.sql('CHECKPOINT', 'ALTER SYSTEM RESET summarize_wal', 'SELECT pg_reload_conf()');
    }
    // A summarizer that is stuck never gets here, and the server keeps all its WAL for it.
    await summariesOf(site);
    return { setting, warned: /^WARNING: turning summarize_wal off/m.test(stderr) };
  };
  const [untouched, turnedOff] = [
    { setting: 'on', warned: false },
    { setting: 'off', warned: true },
  ];

  expect(await restore('--recovery-target-name=late')).toEqual(untouched);
  expect(await restore()).toEqual(untouched);
  // This one writes such a history, and the next follows it.
  expect(
    await restore('--recovery-target-name=early', '--recovery-target-timeline=current'),
  ).toEqual(turnedOff);
  const rows = await rowsOf(cluster, 't');
  const upTo = next;
  expect(await restore()).toEqual(turnedOff);
  expect(await rowsOf(cluster, `(SELECT * FROM t WHERE id <= ${upTo})`)).toBe(rows);

  await site.backUp('full');
  expect(await restore()).toEqual(untouched);
});
