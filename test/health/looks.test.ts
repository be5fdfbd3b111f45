import { rmSync } from 'node:fs';

import { expect, it } from 'vitest';

import { observeRepository } from '#engine/health/observe-repository';
import { openRepository } from '#engine/operation';

import { Site } from '../support/site.js';

it('misses no segment from before the newest backup, and has check say what is critical', async () => {
  const site = await Site.pushing();
  const before = await site.archiveWal();
  await site.backUp('full');
  const after = await site.archiveWal();
  await site.archiveWal();
  expect((await site.run('check')).stdout).not.toContain('CRITICAL');

  // As the retention after a first backup does, while an agent's look at the server is seconds old.
  rmSync(site.storedSegment(before), { force: true });
  rmSync(site.storedSegment(after));
  const repository = await openRepository({ backupPath: site.repository });
  const missed = async (handedOver: string) =>
    (await observeRepository({ repository }, handedOver)).findings.notArrived;
  expect([await missed(before), await missed(after)]).toEqual([null, after]);

  expect(await site.run('check')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/WAL is missing.*"pgmuster status" is CRITICAL/),
  });
});
