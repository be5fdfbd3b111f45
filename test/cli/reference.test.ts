import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import { describe, expect, inject, it } from 'vitest';

import { EXECUTABLE, PACKAGE_ROOT } from '#common/installation';
import { COMMANDS, COMMAND_NAMES } from '#settings/commands';
import { ALL_OPTIONS } from '#settings/lookup';
import { WORKFLOWS } from '#workflows/workflows';

import { parseArguments } from '../../apps/cli/src/arguments.js';
import { docPages } from '../../apps/cli/src/reference/doc-pages.js';
import { commandHelp, exampleOf, overview } from '../../apps/cli/src/reference/help.js';
import { judgeStrayOptions } from '../../apps/cli/src/stray-options.js';

it.each([...docPages()])('has docs/%s as "npm run docs" writes it', (name, text) => {
  expect(readFileSync(join(PACKAGE_ROOT, 'docs', name), 'utf8')).toBe(text);
});

it('has help that fits a terminal, and names every command', () => {
  expect(overview().split('\n').length).toBeLessThanOrEqual(24);
  for (const name of COMMAND_NAMES) {
    expect(name.startsWith('fleet ') ? commandHelp('fleet') : overview()).toContain(
      name.replace('fleet ', ''),
    );
  }
  expect(
    overview()
      .split('\n')
      .filter((line) => line.length > 80),
  ).toEqual([]);
  expect(commandHelp('delete')).toContain('--force');
  expect(commandHelp('delete')).not.toMatch(/--keep-|--recovery-/);
});

it.each(COMMAND_NAMES)(
  'has an example and a page for %s, and the example has only its options',
  (name) => {
    const args = exampleOf(name)
      .match(/'[^']*'|\S+/g)!
      .slice(1)
      .map((word) => word.replaceAll("'", ''));
    const notices: string[] = [];
    judgeStrayOptions(name, parseArguments(args).options, (_, message) => notices.push(message));
    expect(notices).toEqual([]);
    expect(readFileSync(join(PACKAGE_ROOT, 'docs', `${COMMANDS[name].page}.md`), 'utf8')).toMatch(
      /^# /,
    );
  },
);

it('names only declared workflows in its tables', () => {
  const named = [
    ...ALL_OPTIONS.flatMap(({ api }) => api?.workflows ?? []),
    ...COMMAND_NAMES.flatMap((name) => COMMANDS[name].workflow ?? []),
  ];
  expect(named.filter((kind) => !WORKFLOWS[kind])).toEqual([]);
});

it('keeps a shortened option what it was before a later one came', () => {
  expect(parseArguments(['--max=1M', '--un=2027', '--di']).options).toEqual({
    maxRate: 2 ** 20,
    until: '2027',
    discardOld: true,
  });
});

it.skipIf(!inject('parts').groff)('has man pages that groff formats without a warning', () => {
  for (const name of ['', ...COMMAND_NAMES]) {
    const page = join(
      PACKAGE_ROOT,
      'dist/man',
      `${`pgmuster ${name}`.trim().replaceAll(' ', '-')}.1`,
    );
    const { stdout, stderr } = spawnSync(
      'groff',
      ['-man', '-ww', '-Tascii', '-P-cbou', '-rLL=200n', page],
      { encoding: 'utf8' },
    );
    expect(stderr).toBe('');
    expect(stdout).toContain(name ? exampleOf(name) : 'pgmuster-restore(1)');
  }
});

/** Each has its shell complete the words of a line, and print the candidates. */
const SHELLS = {
  bash: (line: string) => [
    '-c',
    `. <(${EXECUTABLE} completion bash); COMP_WORDS=(${line.replace('=', ' = ')}); COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _pgmuster; printf '%s\\n' "\${COMPREPLY[@]}"`,
  ],
  fish: (line: string) => [
    '--no-config',
    '-c',
    `${EXECUTABLE} completion fish | source; complete -C '${line}' | string replace -r '\\t.*' '' | string replace -r '.*=' ''; true`,
  ],
  // Its completion runs only in a line editor, so one is started on a pseudo-terminal, and types a tab.
  zsh: (line: string) => [
    '-fc',
    `zmodload zsh/zpty; zpty z zsh -fi; zpty -w z 'autoload compinit; compinit -Du; . <(${EXECUTABLE} completion zsh); pgmuster() { print -r "GO""T$@[-1]E""ND" }'; zpty -w z $'${line}\\t'; zpty -r z out '*GOT*END*'; print -r -- "\${\${\${out##*GOT}%%END*}#*=}"`,
  ],
};

describe.each(Object.keys(SHELLS))('completion in %s', (shell) => {
  it.skipIf(shell !== 'bash' && !inject('parts')[shell]).each([
    ['pgmuster resto', 'restore'],
    ['pgmuster -B /backups restore --un', '--undo'],
    ['pgmuster pin --un', '--until'],
    ['pgmuster backup -b inc', 'incremental'],
    ['pgmuster restore --recovery-target-action=pro', 'promote'],
    ['pgmuster fleet wor', 'workflows'],
    ['pgmuster fleet restore orders --conf', '--confirm'],
    ['pgmuster show win', 'windows'],
  ])('completes %s', (line, word) => {
    const env = { PATH: process.env.PATH, HOME: inject('root'), TERM: 'dumb' };
    expect(
      execFileSync(shell, SHELLS[shell](line), { encoding: 'utf8', env, timeout: 60_000 }).trim(),
    ).toBe(word);
  });
});
