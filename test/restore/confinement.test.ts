import { appendFileSync, mkdirSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';

import fc from 'fast-check';
import { expect, it } from 'vitest';

import { hasContent } from '#catalog/backup-record';
import { isWithin } from '#common/files';
import { parseFileList } from '#pg-rman/file-list';
import { loadChainImage } from '#repository/packs/chain-image';
import { isSafePath, writeManifest } from '#repository/packs/manifest';
import { Repository } from '#repository/repository';
import { DirectoryStore } from '#storage/directory/directory-store';

import { filesUnder, snapshot } from '../support/faults.js';
import { unpack } from '../support/fixtures.js';
import { Site, testSandbox } from '../support/site.js';

it('takes no name, in a manifest or an imported list, that leaves its directory', () => {
  const part = fc.constantFrom('..', '.', '', 'a', '...', '.. ', '\0', '\\', '..\r', '\u2028');
  const names = fc.array(part, { minLength: 1, maxLength: 5 }).map((parts) => parts.join('/'));

  fc.assert(
    fc.property(names, (name) => {
      const parse = () => parseFileList(`${name} f 1 2 0600 2026-03-04 15:30:00\n`, 'list');
      if (!isSafePath(name)) {
        expect(parse).toThrow(/malformed/);
        return;
      }

      expect(parse()).toMatchObject([{ path: name }]);
      expect(join('/data', name)).toBe(`/data/${name}`);
      expect(isWithin('/data', join('/data', name))).toBe(true);
    }),
    { seed: 3, numRuns: 2000 },
  );
});

it('writes nothing outside the destination, whatever a forged manifest names', async () => {
  const site = await Site.create();
  const { sandbox, cluster } = site;
  const [location, outside] = [await sandbox.directory('ts'), await sandbox.directory('outside')];
  await site.sql(`CREATE TABLESPACE ts LOCATION '${location}'`);
  await site.backUp('full');
  await cluster.stop();

  const repository = await Repository.open(new DirectoryStore(site.repository));
  const genuine = (await repository.records.load()).backups.find(hasContent)!;
  const image = await loadChainImage(repository, [genuine]);
  const files = [...image.files.values()];
  const groups = [...new Set(files.flatMap(({ pieces }) => pieces.map(({ group }) => group)))];

  const forge = async (path: string, folders: string[] = []) => {
    const manifest = await writeManifest(repository, genuine.id, 'manifest', {
      directories: [...image.directories, ...folders.map((name) => ({ path: name, mode: 0o700 }))],
      groups,
      files: [...files, { ...image.files.get('PG_VERSION')!, path }],
    });
    const latest = (await repository.records.load()).get(genuine.id)!;
    await repository.records.revise(latest, {
      status: 'OK',
      content: { ...genuine.content, manifest },
    });
  };

  const link = `pg_tblspc/${genuine.content.tablespaces[0].oid}`;
  mkdirSync(join(location, 'PG_16_202307071'));
  const before = snapshot(cluster.pgdata);
  for (const path of [
    '../../outside/file',
    `${outside}/file`,
    `${link}/PG_16_202307071/file`,
    link,
    'pgmuster_restore.json',
  ]) {
    await forge(path);
    const { code, stderr } = await site.run('restore');
    expect([code, stderr], path).toEqual([22, expect.stringMatching(/malformed|no place for/)]);
    expect(snapshot(cluster.pgdata)).toEqual(before);
  }
  expect(filesUnder(location)).toEqual([]);

  const parents = outside
    .split('/')
    .map((_, i, parts) => `pgmuster_external${parts.slice(0, i + 1).join('/')}`);
  await forge(`pgmuster_external${outside}/file`, parents);
  await site.json('restore');
  expect(filesUnder(join(cluster.pgdata, 'pgmuster_config'))).toHaveLength(1);

  symlinkSync(outside, join(cluster.pgdata, 'certificates'));
  await forge('certificates/file');
  await site.json('restore');
  expect(readdirSync(outside)).toEqual([]);

  // The same, where the files are written in the old cluster's place.
  rmSync(join(cluster.pgdata, 'certificates'), { recursive: true });
  symlinkSync(outside, join(cluster.pgdata, 'certificates'));
  await site.refuses(['restore', '--discard-old'], 'IO_ERROR', 10);
  expect(readdirSync(outside)).toEqual([]);
});

it('imports nothing from a list that names a file outside its backup', async () => {
  const sandbox = await testSandbox();
  unpack('pg_rman-catalog', sandbox.root);
  const scratch = await sandbox.directory('deep', 'scratch');
  const backup = sandbox.path('catalog', '20261220', '055937');
  appendFileSync(
    join(backup, 'file_database.txt'),
    '../../escaped d 0 0 0700 2026-12-20 05:59:37\n',
  );

  const site = new Site(sandbox, { pgdata: '/nowhere' } as never, sandbox.path('repository'));
  const stderr = await site.refuses(
    ['import', sandbox.path('catalog'), `--scratch=${scratch}`],
    'IMPORT_INCOMPLETE',
    22,
    { PGPORT: '1' },
  );
  expect(stderr).toMatch(/file_database.txt" is malformed/);
  expect(readdirSync(sandbox.path('deep'), { recursive: true })).toEqual(['scratch']);
});
