import { expect, it } from 'vitest';

import { agentFile, startFleet } from '../support/fleet.js';
import { Site } from '../support/site.js';

it('words a hint as fields and routes over HTTP, and as flags and commands at a terminal', async () => {
  const site = await Site.create();
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  await fleet.startAgent('db-1', agentFile(site, 'orders'));
  const hintOf = async (...args: string[]) =>
    /^HINT: (.*)/m.exec((await fleet.command(...args).ended).stderr)?.[1];

  const failed = await fleet.finished(await fleet.post('orders/backups', { mode: 'incremental' }));
  expect(failed.error!.hint).toContain('add `fullBackupOnError`');
  expect(await hintOf('backup', 'orders', '-b', 'incremental')).toContain(
    'add --full-backup-on-error',
  );

  await expect(fleet.post('orders/restores')).rejects.toThrow('Give `confirm`');
  expect(await hintOf('restore', 'orders')).toBe(
    'Give --confirm as "orders", --pgdata to make a copy, or --dry-run to see the plan.',
  );

  await expect(fleet.get('/v1/clusters/ordres')).rejects.toThrow('GET /v1/clusters lists them');
  expect(await hintOf('status', 'ordres')).toMatch(
    /^Did you mean "orders"\? "pgmuster fleet status" lists them/,
  );
});
