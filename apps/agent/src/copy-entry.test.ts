import { expect, it } from 'vitest';

import { bareEnvironment } from '#engine/named-copy/serving';
import { YamlValue } from '#settings/yaml-reader';

import { readCopies } from './copy-entry.js';

const COPIES = `staging:
  directory: /srv/staging/
  port: 5544
  script: |
    psql -f /etc/mask.sql
    echo done
  settings: { Listen_Addresses: '*', cron.database_name: '' }
analysts: { directory: /srv/staging-2, port: 5545 }
`;

const read = (text: string) => readCopies(YamlValue.parse(text, 'agent.yaml'), []);

it('reads named copies', () => {
  expect(read(COPIES)).toEqual([
    {
      name: 'staging',
      directory: '/srv/staging',
      port: 5544,
      script: { text: 'psql -f /etc/mask.sql\necho done\n', timeout: 3600 },
      settings: { listen_addresses: '*', 'cron.database_name': '' },
    },
    { name: 'analysts', directory: '/srv/staging-2', port: 5545, settings: {} },
  ]);
});

it.each([
  ['staging:', 'my copy:', /line 1: "my copy" cannot name a copy/],
  ['  port: 5544\n', '', /line 1: "staging" lacks "port"/],
  ['/srv/staging/', 'staging', /line 2: "directory" must be an absolute path/],
  ['script:', 'scrpit:', /line 4: "scrpit" is not a key/],
  ['port: 5545', 'port: 5545, script: ', /line 8: "script" has no value/],
  ['port: 5545', 'port: 5545, timeout: 5', /line 8: "analysts" has "timeout", which needs/],
  ['5545', '5544', /line 8: "analysts" has the port of the copy "staging"/],
  ['staging-2', 'staging/2', /line 8: "analysts" has a directory that overlaps/],
  ['/srv/staging-2', '/srv', /line 8: "analysts" has a directory that overlaps/],
  ['Listen_Addresses', 'archive_mode', /line 7: "archive_mode" is set by the agent/],
  ['Listen_Addresses', '"a = b"', /line 7: "a = b" is not the name of/],
  ["'*'", '"a\\nport = 5432"', /line 7: "Listen_Addresses" must be one line/],
])('refuses %j changed to %j', (from, to, message) => {
  expect(() => read(COPIES.replace(from, to))).toThrow(message);
});

it("refuses the port of another cluster's copy", () => {
  const other = YamlValue.parse('more: { directory: /more, port: 5545 }', 'agent.yaml');
  expect(() => readCopies(other, read(COPIES))).toThrow(/the port of the copy "analysts"/);
});

it("keeps all of the agent's variables from a copy but the search paths and the locale", () => {
  const harmless = { PATH: '/bin', LC_ALL: 'C', TZ: 'UTC' };
  const others = { HOME: '/h', PGHOST: 'db', PGSERVICE: 'db', PGMUSTER_QUEUE_URL: 'redis://' };
  expect(bareEnvironment({ ...harmless, ...others, PGPASSFILE: '/h/.pgpass' })).toEqual({
    ...harmless,
    PGPASSFILE: '/nonexistent',
    PGSERVICEFILE: '/dev/null',
    PGSYSCONFDIR: '/nonexistent',
  });
});
