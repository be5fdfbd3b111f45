import { expect, it } from 'vitest';

import {
  indirectReplicas,
  isStandbyCluster,
  isTrue,
  loadsCitus,
  parseDynamicFile,
  permanentLogicalSlots,
} from './settings.js';

it.each<[unknown, boolean]>([
  [undefined, false],
  [null, false],
  ['yes', false],
  [{}, false],
  [{ create_replica_methods: ['basebackup'], host: '', port: null }, false],
  [{ host: 'other' }, true],
  [{ port: 5432 }, true],
  [{ restore_command: 'cp %f %p' }, true],
])('takes standby_cluster %j for a standby cluster: %s', (standby_cluster, expected) => {
  expect(isStandbyCluster({ standby_cluster })).toBe(expected);
});

const logical = { database: 'shop', plugin: 'pgoutput' };

it.each<[Record<string, unknown>, string[]]>([
  [{}, []],
  [{ slots: { a: null, b: { type: 'physical' }, c: { ...logical, type: 'physical' } } }, []],
  [{ slots: { a: { type: 'logical', database: 'shop' } } }, []],
  [{ slots: { a: logical, b: { ...logical, type: 'logical' } } }, ['a', 'b']],
  [{ permanent_slots: { a: logical }, slots: { b: logical } }, ['a']],
  [{ permanent_replication_slots: {}, slots: { b: logical } }, ['b']],
  [{ slots: { a: logical }, postgresql: { use_slots: false } }, []],
])('finds in %j the permanent logical slots %j', (config, names) => {
  expect(permanentLogicalSlots(config)).toEqual(names);
});

it.each<[unknown, boolean]>([
  [undefined, false],
  [{ nofailover: true, nostream: false }, false],
  [{ nostream: 'off', replicatefrom: null }, false],
  [{ replicatefrom: 'pg1' }, false],
  [{ replicatefrom: 'pg2' }, false],
  [{ nostream: true }, true],
  [{ nostream: 'on', replicatefrom: 'pg1' }, true],
  [{ replicatefrom: 'pg3' }, true],
  [{ replicatefrom: 'gone' }, true],
])('knows whether pg2 with the tags %j does without its leader pg1: %s', (tags, expected) => {
  const leader = { name: 'pg1', role: 'leader', tags: { nostream: true } };
  const members = [
    leader,
    { name: 'pg2', role: 'replica', tags },
    { name: 'pg3', role: 'replica' },
  ];
  expect(indirectReplicas({ members, leader })).toEqual(expected ? ['pg2'] : []);
});

it.each([
  ['', false],
  ['pg_stat_statements, citus_columnar', false],
  ['citus', true],
  ['citus,pg_cron', true],
  [' "$libdir/citus.so" , pg_cron', true],
])('finds Citus in "%s": %s', (libraries, expected) => {
  expect(loadsCitus(libraries)).toBe(expected);
});

it.each([
  [undefined, false],
  ['{"pause": tr', false],
  ['[]', false],
  ['{"pause": false}', false],
  ['{"pause": null}', false],
  ['{"pause": true}', true],
  ['{"pause": "on"}', true],
  ['{"pause": "Yes"}', true],
])('reads a pause from the file %s: %s', (text, expected) => {
  expect(isTrue(parseDynamicFile(text)['pause'])).toBe(expected);
});
