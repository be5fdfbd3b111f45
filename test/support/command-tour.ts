/**
 * Runs each command of the first release with --json, where it works and where it must refuse. The
 * same tour has recorded commands-1.json, so its steps stay as they are.
 */
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import type { Outcome } from '../../sandbox/child.js';
import { Fleet } from '../../sandbox/fleet.js';
import { flipByte } from './faults.js';
import { fixture, unpack } from './fixtures.js';
import { agentFile } from './fleet.js';
import { shapeOf } from './json-shape.js';
import { launcherOf, runBy } from './release.js';
import { Site, createTable, insertRows } from './site.js';

export interface Stop {
  exitCode: number | null;
  /** The code in its ERROR line. */
  error?: string;
  json?: Record<string, string>;
}

class Tour {
  readonly stops: Record<string, Stop> = {};

  /** Notes how a command has ended, and returns its JSON. */
  async note(name: string, ending: Promise<Outcome>) {
    const { code, stdout, stderr } = await ending;
    const json = stdout === '' ? undefined : JSON.parse(stdout);
    const error = code === 0 ? undefined : /^ERROR: [^]*? \[([A-Z_]+)\]$/m.exec(stderr)?.[1];
    this.stops[name] = { exitCode: code, error, json: json === undefined ? json : shapeOf(json) };
    return json;
  }
}

async function newSite(executable: string) {
  const made = await Site.create({ settings: { logging_collector: 'on' } });
  await made.sql(createTable('t', 2000));
  return runBy(executable, made, made.sandbox.path('main', 'toured'));
}

export async function tourCommands(executable: string) {
  const site = await newSite(executable);
  const { sandbox, cluster } = site;
  const tour = new Tour();
  /** `line` names the stop, and `more` are the arguments that differ from run to run. */
  const run = (line: string, ...more: string[]) =>
    tour.note(line, site.run(...line.replace(/ #.*/, '').split(' '), ...more, '--json'));
  const elsewhere = (await site.beside()).pgdata;

  await run('--version');
  await run('bakcup');
  await run('show # no repository');
  await run('init --check');
  await run('init');
  await run('init # a second time');
  await run('backup # no mode');
  await run('backup -b incremental # no parent');
  await run('backup -b full --port=1 --host', sandbox.path('no-socket'));
  await run('restore --check # no backup', '-D', elsewhere);
  await run('backup -b full --check');
  const first = await run('backup -b full --with-serverlog');
  await run('validate --check');
  await run('validate');
  await site.sql(insertRows('t', 2001, 2100), `SELECT pg_create_restore_point('here')`);
  await run('backup -b incremental --check --keep-data-generations=1');
  await run('backup -b incremental');
  await run('backup -b archive');
  await run('validate --recheck');
  await run('check');

  await run('pin --note=audit --until=2999', first.id);
  await run('show');
  await run('show detail');
  await run('show windows');
  await run('show # one backup', first.id);
  await run('show yesterday');
  await run('unpin', first.id);
  await run('pin 1999');
  await run('extract-logs', sandbox.path('logs'));
  await run('controldata');
  writeFileSync(sandbox.path('sample.summary'), fixture('sample.summary'));
  await run('walsummary', sandbox.path('sample.summary'));

  const segment = await site.archiveWal();
  await run('archive-push', join(cluster.arclogPath, segment));
  await run('archive-get', segment, sandbox.path('fetched'));
  await run('archive-get 00000009.history', sandbox.path('fetched'));
  await run(
    'archive-get # no repository',
    '-B',
    sandbox.path('none'),
    segment,
    sandbox.path('fetched'),
  );

  await run('restore # onto a running server');
  await run('restore --check --recovery-target-name=here', '-D', elsewhere);
  await run('restore --recovery-target-time=1999-01-01', '-D', elsewhere);
  await run('restore --recovery-target-timeline=7', '-D', elsewhere);
  await run('restore', '-D', elsewhere);
  await run('restore --delta --recovery-target=immediate', '-D', elsewhere);
  await run('drill --check');
  await run('drill', '--check-sql=SELECT count(*) = 2100 FROM t');
  await run('drill # a check that fails', '--check-sql=SELECT false');

  await run('combine --check');
  await run('combine -o', sandbox.path('main', 'plain'));
  await run('combine');
  await run('validate # the combined one');
  await run('expire --keep-data-generations=1 --dry-run');
  await run('delete 2999 --dry-run');
  const last = await run('backup -b full');
  await run('validate # the last one');
  await run('delete 2999');
  await run('expire --keep-data-generations=1');
  await run('show -a');
  await run('purge --dry-run');
  await run('purge');

  const folder = join(site.repository, 'backups', last.id);
  for (const name of readdirSync(folder)) if (name.endsWith('.pack')) flipByte(join(folder, name));
  await run('validate --recheck # a damaged pack');
  await run('restore # a damaged pack', '-D', (await site.beside()).pgdata);

  const [sealed, old, next] = ['sealed', 'old', 'next'].map((name) => sandbox.path('main', name));
  for (const path of [old, next]) writeFileSync(path, `the passphrase in ${path}`);
  await run('init --encrypt', '-B', sealed, '--passphrase-file', old);
  await run('show # no passphrase', '-B', sealed);
  await run('passphrase', '-B', sealed, '--passphrase-file', old, '--new-passphrase-file', next);
  await run('show # a wrong passphrase', '-B', sealed, '--passphrase-file', old);

  unpack('pg_rman-catalog', sandbox.root);
  const importing = [sandbox.path('catalog'), '-B', sandbox.path('imported')];
  await run('show # a catalog of pg_rman', '-B', sandbox.path('catalog'));
  await run('import --check', ...importing);
  await run('import', ...importing);
  return tour.stops;
}

export async function tourFleet(executable: string) {
  const site = await newSite(executable);
  const { sandbox } = site;
  await site.json('init');
  const fleet = await Fleet.start(sandbox, {}, launcherOf(executable));
  await fleet.startAgent('db-1', agentFile(site, 'shop', { labels: { env: 'prod' } }));
  const tour = new Tour();
  const run = (line: string, ...more: string[]) =>
    tour.note(
      `fleet ${line}`,
      fleet.command(...line.replace(/ #.*/, '').split(' '), ...more, '--json').ended,
    );

  const file = sandbox.path('fleet.yaml');
  const policy = `{ selector: { env: prod }, rpo: 1d, schedules: { full: '0 0 29 2 *' } }`;
  writeFileSync(file, `limits: { fleet: 4 }\npolicies: { leap: ${policy} }\n`);
  await run('apply --dry-run', file);
  await run('apply', file);
  await run('server-key');
  await run('tokens create ci --role=operator -l env=prod');
  await run('tokens revoke ci');
  await run('tokens');
  await run('status nowhere');

  await run('backup shop -b incremental # no parent');
  const { id } = await run('backup shop -b full');
  await run('watch', id);
  await run('cancel # too late', id);
  await run('backup --all -b incremental');
  await run('validate shop');
  await run('combine shop');
  await run('drill shop');
  await run('restore shop --dry-run');
  await run('restore shop # not confirmed');
  await run('restore shop --start', '-D', sandbox.path('restores', 'copy'));
  await run('status');
  await run('status shop');
  await run('workflows shop');

  return tour.stops;
}
