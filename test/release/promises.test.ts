// The fixtures that these tests read are never changed. A new release adds its own beside them.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';

import { Cluster } from '../../sandbox/cluster.js';
import { reservePort } from '../../sandbox/ports.js';
import { breakingChanges } from '../support/api-changes.js';
import { fixture, unpack } from '../support/fixtures.js';
import { Site, recover, testSandbox } from '../support/site.js';

/**
 * Two repositories of one PostgreSQL 17 cluster with a tablespace: a FULL with server logs, a pinned
 * INCR, an ARCH, WAL that a restore saved, and an uncompressed ARCH on that restore's timeline. The
 * plain one has a synthetic FULL too.
 */
describe.each([
  ['plain', ['archive', 'full', 'archive', 'incremental', 'full']],
  ['encrypted', ['archive', 'archive', 'incremental', 'full']],
])('the %s repository of format 1', (name, modes) => {
  it.each(['itself', 'a mirror'])('opens whole, and restores each point from %s', async (from) => {
    const sandbox = await testSandbox();
    unpack('format-1', sandbox.root);
    const passphrase = sandbox.path('passphrase');
    writeFileSync(passphrase, 'format one\n');
    const gone = new Cluster(inject('pgBin'), sandbox.path('gone'), await reservePort(), '', '');
    const env = name === 'encrypted' ? { PGMUSTER_PASSPHRASE_FILE: passphrase } : {};
    const site = new Site(sandbox, gone, sandbox.path(from === 'itself' ? name : 'mirror'), env);
    if (from === 'a mirror') {
      await new Site(sandbox, gone, sandbox.path(name), {}).json('mirror', site.repository);
    }

    await site.json('validate', '--recheck');
    const backups = await site.json('show');
    expect(backups.map(({ mode, status }) => [mode, status])).toEqual(
      modes.map((mode) => [mode, 'OK']),
    );
    const [incremental, full] = backups.slice(-2);
    expect(incremental.pin).toEqual({ note: 'the first incremental', until: null });
    expect(await site.json('extract-logs', sandbox.path('logs'))).toEqual([
      expect.stringMatching(/\.log$/),
    ]);

    let copies = 0;
    const rowsAt = async (...args: string[]) => {
      const mapping = `--tablespace-mapping=/srv/sample/fast=${sandbox.path(`fast-${copies++}`)}`;
      const copy = await site.restoreFiles(mapping, ...args);
      await copy.configure({ listen_addresses: '127.0.0.1', unix_socket_directories: '' });
      const rows = await (
        await recover(copy)
      ).value(`SELECT count(*) || ' up to ' || max(id) FROM t`);
      await copy.stop('immediate');
      return rows;
    };
    const endOf = ({ id }) => rowsAt(`--from-backup=${id}`, '--recovery-target=immediate');

    expect(await endOf(full)).toBe('1000 up to 1000');
    expect(await endOf(incremental)).toBe('600 up to 1100');
    expect(await rowsAt('--recovery-target-timeline=1')).toBe('602 up to 3000');
    expect(await rowsAt('--recovery-target-timeline=2')).toBe('602 up to 4000');
  });
});

describe('the OpenAPI document', () => {
  const released = () => JSON.parse(fixture('openapi-1.json').toString());

  it('breaks no client of the released one', () => {
    const current = JSON.parse(readFileSync(join(PACKAGE_ROOT, 'dist/openapi.json'), 'utf8'));
    expect(breakingChanges(released(), current)).toEqual([]);
  });

  it.each([
    [/get \/v1\/agents is gone/, ({ paths }) => delete paths['/v1/agents']],
    [/reply.*: steps is gone/, (_, schemas) => delete schemas.WorkflowDto.properties.steps],
    [/reply.*\.id: null/, (_, schemas) => (schemas.WorkflowDto.properties.id.nullable = true)],
    [
      /reply.*\.id: another type/,
      (_, schemas) => (schemas.WorkflowDto.properties.id.type = 'number'),
    ],
    [
      /request.*: archive is gone/,
      (_, schemas) => schemas.BackupRequestDto.properties.mode.enum.pop(),
    ],
    [
      /request.*: agent is now required/,
      (_, schemas) => (schemas.RestoreRequestDto.required = ['agent']),
    ],
  ])('would be seen to break it: %s', (expected, change) => {
    const changed = released();
    change(changed, changed.components.schemas);
    expect(breakingChanges(released(), changed).join('\n')).toMatch(expected);
  });
});
