import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';

import { afterAll, beforeAll, describe, expect, inject, it, onTestFinished } from 'vitest';

import type { BackupSummary } from '#catalog/backup-summary';

import { Sandbox } from '../../sandbox/sandbox.js';
import { filesUnder, flipByte, smallDisk, snapshot } from '../support/faults.js';
import { Site, createTable, insertRows, recover, rowsOf } from '../support/site.js';

describe('a restore that must not go ahead', () => {
  let sandbox: Sandbox;
  let site: Site;
  let full: BackupSummary;
  let incremental: BackupSummary;
  let segments: string[];
  let expected: string;
  let destination: string;
  let untouched: object;

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    site = await Site.create({ sandbox });
    await site.sql(createTable('t', 5000));
    full = await site.backUp('full');
    await site.sql(insertRows('t', 5001, 6000));
    incremental = await site.backUp('incremental');

    segments = [];
    for (const id of [6001, 6002, 6003]) {
      await site.sql(insertRows('t', id, id));
      segments.push(await site.archiveWal());
    }
    await site.backUp('archive');
    segments.push(filesUnder(join(site.repository, 'wal')).at(-1)!.slice(-24));
    expected = await rowsOf(site.cluster, 't');
    site.emptyArchive();

    destination = (await site.restoreFiles()).pgdata;
    untouched = snapshot(destination);
    cpSync(site.repository, sandbox.path('pristine'), { recursive: true });
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  /** Has the repository put right after the test, with its files' owners as they are. */
  function damaging() {
    const before = new Map(filesUnder(site.repository).map((path) => [path, readFileSync(path)]));
    onTestFinished(() => {
      for (const path of filesUnder(site.repository)) if (!before.has(path)) rmSync(path);
      for (const [path, content] of before) writeFileSync(path, content);
    });
  }

  async function refused(code: string, exitCode: number, ...args: string[]) {
    const stderr = await site.refuses(['restore', '-D', destination, ...args], code, exitCode);
    expect(snapshot(destination)).toEqual(untouched);
    return stderr;
  }

  function cutLastByte() {
    const [pack] = site.filesOf(full)[0];
    truncateSync(pack, readFileSync(pack).length - 1);
  }

  it('refuses while the server runs', async () => {
    await site.refuses(['restore'], 'SERVER_RUNNING', 25);
    expect(await rowsOf(site.cluster, 't')).toBe(expected);
  });

  it.each([
    ["the first byte of the FULL's pack", () => flipByte(site.filesOf(full)[0][0], 0)],
    ["a byte in the middle of the FULL's pack", () => flipByte(site.filesOf(full)[0][0])],
    // The INCR has newer pages than those there, so only these two restores read that far.
    [
      'the last byte of a FULL that is restored by itself',
      cutLastByte,
      () => `--from-backup=${full.id}`,
    ],
    ['the last byte of the FULL of a restore that erases', cutLastByte, () => '--discard-old'],
    ["the FULL's manifest", () => flipByte(site.filesOf(full)[1])],
    ['a whole pack of the FULL', () => rmSync(site.filesOf(full)[0][0])],
  ])('refuses when %s has rotted since validation', async (_, damage, option?) => {
    damaging();
    damage();
    await refused('BACKUP_CORRUPT', 22, ...(option ? [option()] : []));
    expect(await site.statuses()).toEqual(['CORRUPT', 'CORRUPT', 'OK']);
    await refused('CHAIN_BROKEN', 22);
  });

  it('refuses a rotten INCR by name, and otherwise reaches the same rows from the FULL and says so', async () => {
    damaging();
    const mend = flipByte(site.filesOf(incremental)[0][0]);
    const copy = await site.beside();
    expect((await site.run('restore', '-D', copy.pgdata)).stderr).toMatch(
      `WARNING: passing over INCR backup ${incremental.id}`,
    );
    await copy.configure({ archive_mode: 'off' });
    expect(await rowsOf(await recover(copy), 't')).toBe(expected);
    await refused('CHAIN_BROKEN', 22, '--from-backup', incremental.id);
    // The end of an older backup is not what was asked for.
    await refused('CHAIN_BROKEN', 22, '--recovery-target=immediate');

    mend();
    await site.json('validate', '--recheck');
    expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);
  });

  it("refuses another backup's manifest in place of its own", async () => {
    damaging();
    cpSync(site.filesOf(incremental)[1], site.filesOf(full)[1]);
    await refused('BACKUP_CORRUPT', 22);
  });

  it('refuses an INCR whose FULL has been removed', async () => {
    damaging();
    for (const path of filesUnder(site.repository).filter((file) => file.includes(full.id))) {
      rmSync(path);
    }
    expect(await refused('CHAIN_BROKEN', 22)).toContain(`${full.id} is missing`);
  });

  it('refuses rotten WAL, and WAL under the wrong name', async () => {
    damaging();
    const mend = flipByte(site.storedSegment(segments[1]));
    expect(await refused('CORRUPT_DATA', 22)).toContain(segments[1]);
    await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22);

    mend();
    cpSync(site.storedSegment(segments[0]), site.storedSegment(segments[1]));
    await refused('CORRUPT_DATA', 22);
  });

  it('refuses to stop at a gap in the WAL as if it were the end, but recovers up to it on request', async () => {
    damaging();
    rmSync(site.storedSegment(segments[1]));
    const stderr = await refused('WAL_GAP', 22);
    expect(stderr).toContain(segments[1]);

    const lsn = /lastReachableLsn: ([0-9A-F/]+)/.exec(stderr)![1];
    const copy = await site.restoreCopy('--recovery-target-lsn', lsn);
    expect(await copy.value('SELECT max(id) FROM t')).toBe('6001');
  });

  it('notices that the last segment is missing, since the ARCH vouches for it', async () => {
    damaging();
    rmSync(site.storedSegment(segments.at(-1)!));
    await refused('WAL_GAP', 22);
  });

  it("uses the archive directory's copy of a rotten segment, and validation stores it again", async () => {
    damaging();
    const loose = join(site.cluster.arclogPath, segments[1]);
    onTestFinished(() => rmSync(loose));
    await site.start(['archive-get', segments[1], loose]).succeeded();
    chmodSync(loose, 0o644);
    flipByte(site.storedSegment(segments[1]));

    expect(await rowsOf(await site.restoreCopy(), 't')).toBe(expected);
    expect(await site.run('validate', '--recheck')).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(/stored again/),
    });
  });

  it('checks the records of WAL that is only in the archive directory', async () => {
    damaging();
    const loose = join(site.cluster.arclogPath, segments[1]);
    onTestFinished(() => rmSync(loose));
    await site.start(['archive-get', segments[1], loose]).succeeded();
    rmSync(site.storedSegment(segments[1]));

    flipByte(loose, 70);
    expect(await refused('WAL_GAP', 22)).toMatch(/is damaged/);
  });

  it('stops a recovery whose WAL vanishes after the restore, and does not open the database', async () => {
    const copy = await site.restoreFiles();
    const path = site.storedSegment(segments[1]);
    const copied = existsSync(join(copy.pgdata, 'pg_wal', segments[1]));
    renameSync(path, `${path}.away`);
    onTestFinished(() => renameSync(`${path}.away`, path));

    await copy.start().catch(() => {});
    // When the server's user cannot run pgmuster, the WAL was copied and nothing can vanish.
    if (copied) await copy.waitUntil('(SELECT max(id) = 6003 FROM t)');
    else {
      await expect
        .poll(() => readFileSync(copy.logFile, 'utf8'), { timeout: 60_000 })
        .toMatch(/WAL_GAP[^]*FATAL: {2}could not restore file/);
    }
    expect(existsSync(join(copy.pgdata, 'recovery.signal')) || copied).toBe(true);
  });

  it("refuses a directory that holds another cluster, somebody's files, or the repository", async () => {
    const other = await Site.create({ name: 'other', initdb: [] });
    await other.cluster.stop();
    const before = snapshot(other.cluster.pgdata);
    await site.refuses(['restore', '-D', other.cluster.pgdata], 'WRONG_CLUSTER', 10);
    expect(snapshot(other.cluster.pgdata)).toEqual(before);

    const home = sandbox.path('home');
    mkdirSync(home);
    writeFileSync(join(home, 'thesis.tex'), '');
    await site.refuses(['restore', '-D', home], 'DESTINATION_REFUSED', 10);
    await site.refuses(['restore', '-D', join(home, 'thesis.tex')], 'DESTINATION_REFUSED', 10);
    await site.refuses(['restore', '-D', join(site.repository, 'data')], 'DESTINATION_REFUSED', 10);
    mkdirSync(join(home, 'pg_wal'));
    for (const pgdata of [home, sandbox.path('main'), join(site.cluster.pgdata, 'base', '5')]) {
      await site.refuses(['restore', '-D', pgdata], 'DESTINATION_REFUSED', 10);
    }
    expect(filesUnder(home)).toEqual([join(home, 'thesis.tex')]);
  });

  it('refuses a postmaster.pid that it cannot read', async () => {
    const pgdata = await sandbox.directory('garbled');
    writeFileSync(join(pgdata, 'postmaster.pid'), 'garbage\n');
    await site.refuses(['restore', '-D', pgdata], 'PID_FILE_INVALID', 26);
  });

  it.skipIf(!inject('parts').mount)('refuses a disk that is too small', async () => {
    const disk = await smallDisk(sandbox, 'small', 5);
    await site.refuses(['restore', '-D', join(disk.path, 'data')], 'DISK_FULL', 10);
    expect(filesUnder(disk.path)).toEqual([]);
  });

  it('survives the loss of one copy of the repository description, and of a record revision', async () => {
    damaging();
    flipByte(join(site.repository, 'repository.json'));
    flipByte(
      filesUnder(join(site.repository, 'catalog')).findLast((path) =>
        path.includes(incremental.id),
      )!,
    );
    expect(await site.statuses()).toEqual(['OK', 'CORRUPT', 'OK']);

    await site.json('validate', '--recheck');
    expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);
  });
});
