import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, it } from 'vitest';

import { scratchDirectory } from '#repository/testing/scratch';

import { planArchiving, type ArchivingChoice } from './archiving-plan.js';

const PUSH = '/usr/bin/pgmuster archive-push -B /b %p';
const BACKREST = 'pgbackrest --stanza=main archive-push %p';
const BOTH = `${PUSH} && /bin/sh -c '${BACKREST}'`;

const plan = (command: string, choice?: ArchivingChoice, library = '', push = PUSH) =>
  planArchiving({ command, library }, choice, push);

it.each<[string, ArchivingChoice | undefined, string, string?]>([
  ['', undefined, 'push', PUSH],
  ['/bin/true', 'command', 'push', PUSH],
  ['', 'stream', 'push', PUSH],
  [PUSH, undefined, 'may push', PUSH],
  [PUSH, 'command', 'may push', PUSH],
  ['cp %p /a/%f', undefined, 'may push', PUSH],
  ['cp %p /a/%f', 'stream', 'stream'],
  ['cp %p /a/%f', 'command', 'both', `${PUSH} && /bin/sh -c 'cp %p /a/%f'`],
  [`cp %p /a/%f && ${BACKREST}`, undefined, 'keep'],
  [BACKREST, undefined, 'ask'],
  ['archive.sh %p', undefined, 'ask'],
  [BACKREST, 'stream', 'stream'],
  [BACKREST, 'command', 'both', BOTH],
  [BACKREST, 'take over', 'push', PUSH],
  [BOTH, undefined, 'keep'],
  [BOTH, 'command', 'both', BOTH],
  [BOTH.replace('-B /b', '-B /former'), 'command', 'both', BOTH],
  [BOTH, 'take over', 'push', PUSH],
  [`${BACKREST} && ${PUSH}`, 'command', 'keep'],
  [`${BACKREST}\necho`, 'command', 'ask'],
  [`${BACKREST} --x=${'y'.repeat(900)}`, 'command', 'ask'],
])('makes of "%s", asked for %s: %s', (command, choice, action, result) => {
  const planned = plan(command, choice);
  expect(planned.action).toBe(action);
  expect('settings' in planned ? planned.settings['archive_command'] : undefined).toBe(result);
});

it('runs beside a library only by the stream, and unsets it only to take over', () => {
  expect(plan('', undefined, 'basic_archive').action).toBe('ask');
  expect(plan(PUSH, 'command', 'basic_archive')).toMatchObject({
    action: 'ask',
    whyNoCommand: expect.stringMatching(/library/),
  });
  expect(plan('', 'stream', 'basic_archive').action).toBe('stream');
  expect(plan('', 'take over', 'basic_archive')).toMatchObject({
    settings: { archive_command: PUSH, archive_library: '' },
  });
});

it.each([undefined, 'stream', 'take over'] as const)(
  'repeats no secret, asked for %s',
  (choice) => {
    expect(JSON.stringify(plan('KEY=hunter2 wal-g wal-push %p', choice))).not.toContain('hunter2');
  },
);

describe('the command that calls both', () => {
  /** Runs a command as the server does, and gives whether it succeeded and what it wrote. */
  function run(command: string, folder: string) {
    writeFileSync(join(folder, 'out'), '');
    const values = { '%p': 'pg_wal/A', '%f': 'A', '%%': '%' };
    const line = command.replaceAll(/%[pf%]/g, (found) => values[found]);
    const { status } = spawnSync('/bin/sh', ['-c', line], { cwd: folder });
    return { isOk: status === 0, wrote: readFileSync(join(folder, 'out'), 'utf8') };
  }

  it.each([
    `echo "it's" '%p' \\"%f\\" >>out`,
    `printf '%%s 100%%%%' %f >>out`,
    'echo one %p >>out; echo two >>out',
    'false || echo %p >>out',
    'echo %p >>out # a comment, and an odd quote: "',
    'echo %p >>out; exit 3',
    'X=$(echo %f) && echo "$X" `echo y` >>out && false',
  ])('runs %s as the server did, and only after ours has succeeded', (theirs) => {
    const folder = scratchDirectory();
    const joined = (status: number) => {
      writeFileSync(join(folder, 'pgmuster'), `exit ${status}`);
      const planned = plan(theirs, 'command', '', 'sh ./pgmuster archive-push %p');
      if (planned.action !== 'both') throw new Error(planned.action);
      return planned.settings['archive_command']!;
    };
    expect(run(theirs, folder).wrote).not.toBe('');
    expect(run(joined(0), folder)).toEqual(run(theirs, folder));
    expect(run(joined(1), folder)).toEqual({ isOk: false, wrote: '' });
    expect(plan(joined(0), 'command', '', 'sh ./pgmuster archive-push %p')).toMatchObject({
      settings: { archive_command: joined(0) },
    });
  });
});
