import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

import { describe, expect, inject, it, onTestFinished } from 'vitest';

import { findPatroniFiles } from './patroni-files.js';

const WHOLE = `
scope: shop
name: pg1
restapi: { listen: ':1', authentication: { username: admin, password: 007 } }
postgresql: { data_dir: /data }`;

function folderWith(files: Record<string, string>) {
  const folder = mkdtempSync(join(inject('root'), 'patroni-'));
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return folder;
}

/** What is found of a process that has these variables, and is listed with this command line. */
async function found(command: string, cwd: string, env = {}, places: string[] = []) {
  const child = spawn('/bin/cat', { env });
  onTestFinished(() => void child.kill());
  await once(child, 'spawn');
  const argv = [...command.split(' '), ''];
  return findPatroniFiles([{ pid: child.pid!, argv, cwd, executable: argv[0] }], places);
}

describe.skipIf(process.platform !== 'linux')("Patroni's settings", () => {
  it('are merged from a folder at every depth, in order, and null removes one', async () => {
    const cwd = folderWith({
      'conf/10.yml': WHOLE,
      'conf/20.yaml': 'x: &x { bin_dir: bin }\npostgresql: { <<: *x, config_dir: }\nname: null',
      'conf/30.yml': 'restapi: { authentication: { username: "null" } }',
      'conf/40.yml.old': 'scope: old',
      'conf/50.yml/nothing': '',
    });
    expect(await found('patroni conf', cwd)).toEqual([
      {
        scope: 'shop',
        restapi: { listen: ':1', authentication: { username: 'null', password: '007' } },
        ctl: {},
        postgresql: {
          data_dir: '/data',
          bin_dir: join(cwd, 'bin'),
          authentication: { superuser: {} },
        },
      },
    ]);
  });

  it("take the process's variables over its file, and come after those of the file alone", async () => {
    const cwd = folderWith({ 'p.yml': WHOLE });
    const env = { PATRONI_SCOPE: '', PATRONI_NAME: 'pg2', PATRONI_RESTAPI_PASSWORD: 'a=b\nc' };
    const authentication = { username: 'admin', password: 'a=b\nc' };
    expect(await found('patroni p.yml', cwd, env, [join(cwd, '*.yml')])).toMatchObject([
      { name: 'pg1' },
      { scope: 'shop', name: 'pg2', restapi: { authentication } },
    ]);
  });

  it.each(['patroni', 'patroni missing.yml'])('need no file for "%s"', async (command) => {
    const cwd = folderWith({});
    const env = {
      PATRONI_SCOPE: 'crm',
      PATRONI_RESTAPI_LISTEN: ':2',
      PATRONI_POSTGRESQL_DATA_DIR: 'data',
      PATRONI_SUPERUSER_USERNAME: 'boss',
    };
    const authentication = { superuser: { username: 'boss' } };
    expect(await found(command, cwd, env)).toMatchObject([
      { scope: 'crm', postgresql: { data_dir: join(cwd, 'data'), authentication } },
    ]);
    expect(await found(command, cwd, { ...env, PATRONI_CONFIGURATION: WHOLE })).toMatchObject([
      { scope: 'shop', postgresql: { data_dir: '/data' } },
    ]);
  });

  it.each([
    ['/usr/bin/python3 /usr/bin/patroni p.yml', 1],
    ['python3.12 -u -m patroni p.yml', 1],
    ['python3 patroni.py p.yml', 1],
    ['python3 /usr/bin/patronictl p.yml', 0],
    ['less patroni p.yml', 0],
    ['patroni broken.yml', 0],
  ])('are found for "%s" %i time(s)', async (command, count) => {
    const cwd = folderWith({ 'p.yml': WHOLE, 'broken.yml': 'scope: [' });
    expect(await found(command, cwd)).toHaveLength(count);
  });
});
