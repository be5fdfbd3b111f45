import { existsSync, globSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

import { describe, expect, it } from 'vitest';

import { PACKAGE_ROOT } from '#common/installation';
import { ALL_OPTIONS, longName } from '#settings/lookup';

import { PAGES, anchorOf, readPage } from './markdown.js';
import { compare } from './output.js';

const GUIDES = [
  'README.md',
  'docs/getting-started.md',
  'docs/accidents.md',
  'docs/point-in-time.md',
  'docs/lost-host.md',
  'docs/lost-server.md',
  'docs/patroni.md',
  'docs/attacked.md',
  'docs/pg_rman.md',
  'docs/switching.md',
  'docs/fleet.md',
  'docs/backup-host.md',
];

/** Their commands install packages, which is the work of the install tests. */
const ABOUT_PACKAGES = ['docs/installing.md', 'docs/upgrading.md'];

function sourcesOf(...patterns: string[]) {
  const files = globSync(patterns, { cwd: PACKAGE_ROOT, exclude: ['**/node_modules'] });
  return files.map((file) => readFileSync(join(PACKAGE_ROOT, file), 'utf8')).join('\n');
}

/** The links of a page into this project, each as a path from its root and an anchor. */
function linksOf(page: string) {
  const links = [...readPage(page).prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)];
  return links.map(([, path, anchor]) => ({
    path: path === '' ? page : join(dirname(page), path),
    anchor,
  }));
}

it('has no link to a page or a heading that is not there', () => {
  const broken = PAGES.flatMap((page) =>
    linksOf(page)
      .filter(
        ({ path, anchor }) =>
          !existsSync(join(PACKAGE_ROOT, path)) ||
          (anchor !== undefined && !readPage(path).headings.map(anchorOf).includes(anchor)),
      )
      .map(({ path, anchor }) => `${page}: ${path}#${anchor ?? ''}`),
  );
  expect(broken).toEqual([]);
});

it('lists every page in the README', () => {
  const listed = linksOf('README.md').map(({ path }) => path);
  expect(PAGES.filter((page) => page !== 'README.md' && !listed.includes(page))).toEqual([]);
});

it('has every page that a hint or a comment names', () => {
  const named = sourcesOf('{apps,libs}/*/src/**/*.ts').match(/\bdocs\/[\w-]+\.md/g)!;
  expect(named.filter((page) => !PAGES.includes(page))).toEqual([]);
});

it('gives pgmuster only options that it has', () => {
  const known = new Set(ALL_OPTIONS.map(({ name }) => `--${longName(name)}`));
  const commands = sourcesOf(...PAGES).match(/\bpgmuster [a-z][^`|&#"\n]*/g)!;
  const given = commands.flatMap((command) => command.match(/(?<= )--[a-z][a-z-]*/g) ?? []);
  expect(given.length).toBeGreaterThan(100);
  expect(given.filter((option) => !known.has(option))).toEqual([]);
});

it('has a test for every page that shows what pgmuster prints', () => {
  const tests = sourcesOf('test/manual/*.slow.test.ts');
  const untested = PAGES.filter(
    (page) =>
      readPage(page).blocks.some(({ text }) => /^[$#] pgmuster /m.test(text)) &&
      !tests.includes(`new Reader(host, '${page}')`),
  );
  expect(untested.filter((page) => !ABOUT_PACKAGES.includes(page))).toEqual([]);
});

it.each(GUIDES)('says why of each command in %s that no test runs', (page) => {
  const unrun = readPage(page).blocks.filter(
    ({ language, isExcused }) => !['console', 'yaml', 'crontab'].includes(language) && !isExcused,
  );
  expect(unrun).toEqual([]);
});

describe('comparing a page with the real output', () => {
  const page = [
    'TIME                 EVENT   ROWS   XID    LSN',
    '2026-03-04 15:31:07  delete  48210  88213  0/55EEA00',
    '...',
    'INFO: 3170kB on timeline 1',
  ];
  const real = `TIME  EVENT  ROWS  XID  LSN
    2027-01-01 00:00:09  delete  48210  738  1/2000100
    INFO: something else
    INFO: 12MB on timeline 1\n`;

  it('lets times, ids and sizes differ, and learns the real ones', () => {
    const { shown, printed, values } = compare(page, real);
    expect(printed).toBe(shown);
    expect(values.get('88213')).toBe('738');
  });

  it.each([
    ['a word', real.replace('delete', 'update')],
    ['a count of rows', real.replace('48210', '48209')],
    ['a timeline', real.replace('timeline 1', 'timeline 2')],
    ['a line more', `${real}WARNING: new\n`],
    ['a line less', real.replace(/.*timeline 1\n/, '')],
    ['no output', ''],
  ])('notices %s', (_, output) => {
    const { shown, printed } = compare(page, output);
    expect(printed).not.toBe(shown);
  });
});
