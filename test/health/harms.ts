/** For each reason of ill health, the harms that must give it. Each returns its cure. */
import { execFileSync } from 'node:child_process';
import {
  closeSync,
  constants,
  cpSync,
  openSync,
  readFileSync,
  readdirSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join, relative } from 'node:path';

import { expect, inject } from 'vitest';

import type { HealthCode } from '#catalog/health/reason';
import { runningPostmaster } from '#postgres/server/postmaster';

import { clusterEntry } from '../../sandbox/fleet.js';
import { reservePort } from '../../sandbox/ports.js';
import { daysLater, filesUnder, flipByte, tripwire } from '../support/faults.js';
import { listWorkflows } from '../support/fleet.js';
import { Site, recover } from '../support/site.js';
import type { Life } from './life.js';

type Cure = () => unknown;

export interface Harm {
  readonly name: string;
  readonly code: HealthCode;
  readonly says?: RegExp;
  /** "pgmuster status" on the host must give the same reason. */
  readonly isLocal?: boolean;
  /** It takes over half a minute to show. */
  readonly isSlow?: boolean;
  do(life: Life): Cure | Promise<Cure>;
}

/** Takes a file away, or the second half of it. */
function remove(path: string, { half = false } = {}): Cure {
  const aside = `${path.slice(0, path.indexOf('/repository/'))}/${path.replaceAll('/', '_').slice(-80)}`;
  renameSync(path, aside);
  const bytes = readFileSync(aside);
  if (half) writeFileSync(path, bytes.subarray(0, bytes.length >> 1));
  return () => renameSync(aside, path);
}

/** The packs and the manifest of a backup that the latest restore reads. */
async function neededFiles({ site, dice }: Life) {
  const backups = (await site.json('show')).filter(({ mode }) => mode !== 'archive');
  const chain = backups.slice(0, backups.findIndex(({ mode }) => mode === 'full') + 1);
  return site.filesOf(dice.pick(chain));
}

/** Another cluster, with a system identifier of its own. */
function stranger({ site }: Life, name: string) {
  return Site.create({ sandbox: site.sandbox, name, initdb: [] });
}

async function emptyRepository({ site }: Life, name: string) {
  const path = site.sandbox.path('main', name);
  await site.json('init', '-B', path);
  return path;
}

async function drillInFleet(life: Life) {
  return life.fleet.finished(await life.fleet.post(`${life.name}/drills`));
}

export const HARMS: Harm[] = [
  {
    name: 'the agent is killed',
    code: 'AGENT_SILENT',
    isSlow: true,
    async do(life) {
      await life.agent.kill();
      return () => life.startAgent();
    },
  },
  {
    name: "the repository's mount goes away",
    code: 'REPOSITORY_UNREADABLE',
    isLocal: true,
    do({ site: { repository } }) {
      renameSync(repository, `${repository}.away`);
      return () => renameSync(`${repository}.away`, repository);
    },
  },
  {
    name: 'the repository hangs, beside another of the same agent, which then leaves the file',
    code: 'REPOSITORY_UNREADABLE',
    says: /has not answered/,
    isSlow: true,
    async do(life) {
      const { repository } = life.site;
      const other = `${life.name}-other`;
      cpSync(repository, `${repository}.other`, { recursive: true });
      const leave = await life.edit({}, { [other]: { backupPath: `${repository}.other` } });
      await life.until('its first alert', () => life.events(other).length > 0);

      await life.site.json('validate');
      // Reading a pipe waits for a writer.
      const pipe = join(repository, 'wal-read.json');
      const putBack = remove(pipe);
      execFileSync('mkfifo', [pipe]);
      return async () => {
        expect(JSON.stringify((await life.cluster(other)).health)).not.toContain('UNREADABLE');
        const writer = openSync(pipe, constants.O_RDWR);
        putBack();
        closeSync(writer);
        await leave();
        await life.until(
          'its last alert',
          () => life.events(other).at(-1)!.type === 'cluster.removed',
        );
      };
    },
  },
  {
    name: 'the name is given an empty repository, after a drill has passed',
    code: 'NO_BACKUP',
    async do(life) {
      expect(await drillInFleet(life)).toMatchObject({ state: 'succeeded' });
      expect((await life.cluster()).lastDrill).toMatchObject({ passed: true });
      const undo = await life.edit({ backupPath: await emptyRepository(life, 'new') });
      return async () => {
        expect(await life.cluster()).toMatchObject({ lastDrill: null, lastBackup: null });
        await undo();
      };
    },
  },
  {
    name: 'a second agent has another repository under the name',
    code: 'REPOSITORIES_DIFFER',
    async do(life) {
      const undo = await life.serveToo({ backupPath: await emptyRepository(life, 'stray') });
      return async () => {
        expect((await life.cluster()).lastBackup).not.toBeNull();
        await undo();
      };
    },
  },
  {
    name: 'a copy is served as the cluster',
    code: 'TWO_PRIMARIES',
    async do(life) {
      const copy = await life.site.restoreCopy();
      // With no sight of the repository, its agent cannot say that the cluster has moved.
      const undo = await life.serveToo(clusterEntry(copy, life.site.sandbox.path('none')));
      return () => undo().then(() => copy.stop('immediate'));
    },
  },
  {
    name: 'a standby has gone on in a timeline of its own',
    code: 'STANDBY_ASTRAY',
    async do(life) {
      const astray = await life.site.restoreCopy();
      await astray.stop();
      writeFileSync(join(astray.pgdata, 'standby.signal'), '');
      await astray.start();
      const undo = await life.serveToo(clusterEntry(astray, life.site.sandbox.path('none')));
      return () => undo().then(() => astray.stop('immediate'));
    },
  },
  {
    name: "a standby's agent gives other labels",
    code: 'LABELS_DIFFER',
    async do(life) {
      const standby = await life.site.standby();
      const entry = { ...clusterEntry(standby, life.site.repository), labels: { env: 'other' } };
      const undo = await life.serveToo(entry);
      return () => undo().then(() => standby.stop('immediate'));
    },
  },
  {
    name: 'nothing is archived for longer than the RPO',
    code: 'RPO_MISSED',
    async do(life) {
      await life.setPolicy({ rpo: '3s' });
      return () => life.setPolicy();
    },
  },
  {
    name: 'the last backup is three days old',
    code: 'BACKUP_OLD',
    isLocal: true,
    async do({ site }) {
      await site.start(['backup', '-b', 'incremental'], daysLater(-3)).succeeded();
      await site.json('validate');
      return () => site.backUp('incremental');
    },
  },
  {
    name: 'a backup is taken while the clock is ahead',
    code: 'CLOCK_AHEAD',
    says: /from now/,
    isLocal: true,
    async do({ site }) {
      await site.start(['backup', '-b', 'incremental'], daysLater(3)).succeeded();
      await site.json('validate');
      return () => site.backUp('incremental');
    },
  },
  {
    name: "the agent's clock is ahead",
    code: 'CLOCK_AHEAD',
    says: /ahead of the API's/,
    async do(life) {
      await life.startAgent(daysLater(0.01));
      return () => life.startAgent();
    },
  },
  {
    name: 'archive_mode is turned off',
    code: 'ARCHIVING_OFF',
    isLocal: true,
    do: (life) => life.set('archive_mode', 'off', { restart: true }),
  },
  {
    name: 'archive_command is emptied',
    code: 'ARCHIVING_OFF',
    says: /archive_command/,
    isLocal: true,
    do: (life) => life.set('archive_command', ''),
  },
  {
    name: 'archive_command copies to a folder that nobody reads',
    code: 'ARCHIVING_ELSEWHERE',
    isLocal: true,
    async do(life) {
      const { site } = life;
      const folder = await site.sandbox.directory('elsewhere');
      const undo = await life.set('archive_command', `cp %p ${folder}/%f`);
      await life.commit();
      return async () => {
        await undo();
        for (const name of readdirSync(folder)) {
          await site.start(['archive-push', join(folder, name)]).succeeded();
        }
      };
    },
  },
  {
    name: "archive_command pushes into another cluster's repository",
    code: 'ARCHIVER_FAILING',
    says: /cluster/,
    isLocal: true,
    async do(life) {
      const other = await stranger(life, 'theirs');
      await other.cluster.stop('immediate');
      const push = `${inject('executable')} archive-push -B ${other.repository} %p`;
      const undo = await life.set('archive_command', push);
      await life.commit({ archived: false });
      return () => undo().then(() => life.commit());
    },
  },
  {
    name: 'the entry names the data directory of another cluster',
    code: 'WRONG_CLUSTER',
    async do(life) {
      const { cluster } = await stranger(life, 'stranger');
      const undo = await life.edit({ pgdata: cluster.pgdata, port: cluster.port });
      return () => undo().then(() => cluster.stop('immediate'));
    },
  },
  {
    name: "another cluster's repository is put in the place of its own",
    code: 'WRONG_CLUSTER',
    isSlow: true,
    async do(life) {
      const other = await stranger(life, 'swapped');
      await other.cluster.stop('immediate');
      const { repository } = life.site;
      renameSync(repository, `${repository}.own`);
      renameSync(other.repository, repository);
      return () => {
        renameSync(repository, other.repository);
        renameSync(`${repository}.own`, repository);
      };
    },
  },
  {
    name: 'a segment after the last backup is emptied',
    code: 'BACKUP_INCOMPLETE',
    says: /"wal\//,
    isLocal: true,
    async do(life) {
      const path = life.site.storedSegment(await life.commit());
      await life.commit();
      const bytes = readFileSync(path);
      writeFileSync(path, '');
      return () => writeFileSync(path, bytes);
    },
  },
  {
    name: 'a segment after the last backup is deleted',
    code: 'WAL_GAP',
    isLocal: true,
    async do(life) {
      const segment = await life.commit();
      await life.commit();
      return remove(life.site.storedSegment(segment));
    },
  },
  {
    name: 'the history file of a restore is deleted',
    code: 'WAL_GAP',
    says: /\.history/,
    isLocal: true,
    async do(life) {
      await life.site.restoreInPlace();
      const timeline = (await life.commit()).slice(0, 8);
      return remove(join(life.site.repository, 'history', `${timeline}.history`));
    },
  },
  {
    name: 'a pack is deleted or cut short',
    code: 'BACKUP_INCOMPLETE',
    says: /\.pack/,
    isLocal: true,
    async do(life) {
      const [packs] = await neededFiles(life);
      return remove(life.dice.pick(packs), { half: life.dice.chance(50) });
    },
  },
  {
    name: 'a manifest is deleted',
    code: 'BACKUP_INCOMPLETE',
    says: /manifest/,
    isLocal: true,
    do: async (life) => remove((await neededFiles(life))[1]),
  },
  {
    name: 'validation finds that the newest backup has rotted',
    code: 'CORRUPTION',
    isLocal: true,
    async do({ site }) {
      const backup = await site.backUp('full');
      flipByte(site.filesOf(backup)[0][0]);
      await site.run('validate', '--recheck', backup.id);
      // The corrupt one stays, and nothing needs it.
      return () => site.backUp('full');
    },
  },
  {
    name: 'the journal rots',
    code: 'JOURNAL_DAMAGED',
    isLocal: true,
    async do(life) {
      const { site } = life;
      await site.restoreInPlace();
      await life.commit();
      const journals = filesUnder(join(site.repository, 'catalog')).filter((path) =>
        /journal\.\d+\.json$/.test(path),
      );
      flipByte(journals.sort((a, b) => a.length - b.length).at(-1)!);
      return async () => {
        await site.run('validate');
        await site.json('backup', '-b', 'full');
        await site.json('validate');
      };
    },
  },
  {
    name: 'the server stops',
    code: 'SERVER_STOPPED',
    isLocal: true,
    async do({ site: { cluster }, dice }) {
      await cluster.stop(dice.pick(['fast', 'immediate'] as const));
      return () => cluster.start();
    },
  },
  {
    name: 'a restore is left paused',
    code: 'SERVER_PAUSED',
    isLocal: true,
    async do(life) {
      const { site } = life;
      await site.sql(`SELECT pg_create_restore_point('before')`);
      await site.archiveWal();
      await site.cluster.stop();
      await site
        .start(['restore', '--recovery-target-name=before', '--recovery-target-action=pause'])
        .succeeded();
      await site.cluster.start();
      return async () => {
        await site.sql('SELECT pg_wal_replay_resume()');
        await site.cluster.waitUntil('NOT pg_is_in_recovery()');
      };
    },
  },
  {
    name: 'a restore is killed half way',
    code: 'RESTORE_UNFINISHED',
    isLocal: true,
    async do({ site }) {
      await site.cluster.stop();
      const killed = site.start(['restore', '--delta'], tripwire('SIGKILL', 'writeSlices'));
      expect((await killed.ended).stderr).toContain('tripped');
      return async () => {
        await site.start(['restore']).succeeded();
        await recover(site.cluster);
      };
    },
  },
  {
    name: 'the server refuses the login',
    code: 'STATE_UNKNOWN',
    says: /cannot be asked/,
    do: (life) => life.edit({ username: 'nobody-at-all' }),
  },
  {
    name: 'the server freezes',
    code: 'STATE_UNKNOWN',
    isSlow: true,
    async do({ site }) {
      const { pid } = (await runningPostmaster(site.cluster.pgdata))!;
      process.kill(pid, 'SIGSTOP');
      return () => process.kill(pid, 'SIGCONT');
    },
  },
  {
    name: "a stream's slot is left behind",
    code: 'STREAM_BEHIND',
    isLocal: true,
    async do({ site }) {
      await site.sql(`SELECT pg_create_physical_replication_slot('pgmuster', true)`);
      return () => site.sql(`SELECT pg_drop_replication_slot('pgmuster')`);
    },
  },
  {
    name: 'a mirror cannot be made',
    code: 'MIRROR_BEHIND',
    do: (life) => life.edit({ mirrors: { far: join(life.site.cluster.logFile, 'mirror') } }),
  },
  {
    name: "a named copy's script fails",
    code: 'COPY_FAILING',
    says: /script exited with 1/,
    async do(life) {
      const { fleet, site, name } = life;
      const staging = { directory: site.sandbox.path('staging'), port: await reservePort() };
      const undo = await life.edit({ copies: { staging: { ...staging, script: 'false' } } });
      await life.until('the copy', async () => (await life.cluster()).namedCopies.length > 0);
      await fleet.finished(await fleet.post(`${name}/copy-refreshes`));
      return undo;
    },
  },
  {
    name: 'the policy is removed',
    code: 'NO_SCHEDULE',
    async do(life) {
      await life.fleet.send('DELETE', `/v1/policies/${life.name}`);
      return () => life.setPolicy();
    },
  },
  {
    name: 'a scheduled drill hangs',
    code: 'DRILL_OVERDUE',
    isSlow: true,
    async do(life) {
      const undo = await life.edit({
        checks: [{ name: 'slow', sql: 'SELECT pg_sleep(900) IS NULL' }],
      });
      await life.setPolicy({ schedules: { drill: '*/2 * * * * *' } });
      return async () => {
        await undo();
        const [drill] = await listWorkflows(life.fleet, `cluster=${life.name}&kind=drill`);
        await life.fleet.send('POST', `/v1/workflows/${drill.id}/cancel`);
        await life.until('the next drill to end it', ({ health }) => health.status === 'ok');
        await life.setPolicy();
        await life.until(
          'the last drill',
          async () => (await listWorkflows(life.fleet, `cluster=${life.name}`))[0].finishedAt,
        );
      };
    },
  },
  {
    name: 'a drill fails',
    code: 'DRILL_FAILED',
    async do(life) {
      const ask = async (sql: string, state: string) => {
        await life.edit({ checks: [{ name: 'asks', sql }] });
        expect(await drillInFleet(life)).toMatchObject({ state });
      };
      await ask('SELECT false', 'failed');
      return () => ask('SELECT true', 'succeeded');
    },
  },
  {
    name: 'two backups fail, and cron takes the next',
    code: 'BACKUP_FAILED',
    async do(life) {
      const { site, fleet, name } = life;
      const ini = join(site.repository, 'pg_rman.ini');
      const settings = readFileSync(ini);
      writeFileSync(ini, 'KEEP_DATA_DAYS = 0\n');
      for (const mode of ['incremental', 'full']) {
        const { id } = await fleet.finished(await fleet.post(`${name}/backups`, { mode }));
        await life.until(`the alert of the ${mode} one`, () =>
          JSON.stringify(life.events()).includes(id),
        );
      }
      writeFileSync(ini, settings);
      return () => site.backUp('incremental');
    },
  },
];

/** Does one to three things that may or may not matter, and returns the cure of them all. */
export async function blindHarm(life: Life): Promise<Cure> {
  const { site, dice } = life;
  const cures: Cure[] = [];
  const loseObject = () => {
    // Each kind of object is as likely as another, and mostly the newest of its kind is hit.
    const kinds = Map.groupBy(
      filesUnder(site.repository),
      (path) => relative(site.repository, path).split(/[./]/)[0],
    );
    const files = kinds.get(dice.pick(['backups', 'catalog', 'wal', ...kinds.keys()]))!;
    const path = files.at(-dice.upTo(files.length))!;
    life.story.push(`${relative(site.repository, path)} is deleted`);
    return remove(path);
  };
  const dropWal = async () => {
    life.story.push('archive_command drops a segment');
    const undo = await life.set('archive_command', 'true');
    const name = await life.commit();
    const saved = site.sandbox.path('main', name);
    cpSync(join(site.cluster.pgdata, 'pg_wal', name), saved);
    await undo();
    return () =>
      site
        .start(['archive-push', saved])
        .succeeded()
        .then(() => rmSync(saved));
  };
  const crash = async () => {
    life.story.push('the server crashes, and starts again');
    await site.cluster.stop('immediate');
    await site.cluster.start();
    return () => {};
  };

  if (dice.chance(30)) cures.push(await dropWal());
  if (dice.chance(30)) cures.push(await crash());
  do cures.push(loseObject());
  while (cures.length < 3 && dice.chance(40));
  return async () => {
    for (const cure of cures.toReversed()) await cure();
  };
}
