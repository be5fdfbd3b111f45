import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { scratchDirectory } from '#repository/testing/scratch';

import { formatIni, readIniSettings } from './ini.js';

async function read(content: string | Buffer) {
  const folder = scratchDirectory();
  writeFileSync(join(folder, 'pg_rman.ini'), content);
  const warnings: string[] = [];
  return {
    settings: await readIniSettings(folder, (_, message) => warnings.push(message)),
    warnings,
  };
}

const TEXT =
  "# é\nARCLOG_PATH = '/it''s é/\\101'\nkeep-data-days=010\t# octal\nBackup_Mode = F\nCOMPRESS_DATA=of\n";
const SETTINGS = {
  arclogPath: "/it's é/A",
  keepDataDays: 8,
  backupMode: 'full',
  compressData: false,
};

it.each([
  ['UTF-8', TEXT],
  ['a byte-order mark and CRLF', `\uFEFF${TEXT.replaceAll('\n', '\r\n')}`],
  ['UTF-16LE', Buffer.from(`\uFEFF${TEXT}`, 'utf16le')],
  ['UTF-16BE without a mark', Buffer.from(TEXT, 'utf16le').swap16()],
])('reads a file in %s', async (_, content) => {
  expect(await read(content)).toEqual({ settings: SETTINGS, warnings: [] });
});

it.each([
  ['ARCLOG_PATH = "/a b" # c', { arclogPath: '/a b' }],
  ['BACKUP_MODE = FULL.', { backupMode: 'full' }],
  ['BACKUP_MODE = ＦＵＬＬ', { backupMode: 'full' }],
  ['ARCLOG_PATH = /ｗａｌ.', { arclogPath: '/ｗａｌ.' }],
  ['KEEP_DATA_DAYS = infinite', { keepDataDays: Infinity }],
])('reads %s', async (content, settings) => {
  expect(await read(content)).toEqual({ settings, warnings: [] });
});

it('names the nearest key', async () => {
  await expect(read('KEEP_DATA_DAY=1')).rejects.toMatchObject({
    hint: expect.stringContaining('Did you mean "KEEP_DATA_DAYS"?'),
  });
});

it('lets the last duplicate win, and skips a malformed line with a warning', async () => {
  const { settings, warnings } = await read(
    'KEEP_DATA_DAYS=1\nnonsense\nKEEP_DATA_DAYS=INFINITE\nKEEP_DATA_GENERATIONS=0x10',
  );
  expect(settings).toEqual({ keepDataDays: Infinity, keepDataGenerations: 16 });
  expect(warnings).toEqual([expect.stringContaining('line 2')]);
});

it.each([
  ['\nNO_SUCH=1', /line 2: NO_SUCH/],
  ['HOST=x', /line 1: HOST/],
  ['COMPRESS_DATA=o', /line 1, must be true or false/],
  ['KEEP_DATA_DAYS=never', /line 1, must be a whole number/],
  ['\nKEEP_DATA_DAYS=', /line 2: KEEP_DATA_DAYS has no value/],
  ['KEEP_DATA_DAYS=2147483648', /line 1, must be a whole number/],
  ['ARCLOG_PATH=relative', /line 1, must be an absolute path/],
  [Buffer.from(TEXT, 'latin1'), /line 2: the value is not UTF-8/],
  ['#'.repeat(1_000_001), /too large/],
])('refuses bad content, case %#', async (content, message) => {
  await expect(read(content)).rejects.toThrow(message);
});

it('reads back what init writes', async () => {
  const paths = { arclogPath: "/a 'b' \\c\n#d" };
  expect((await read(formatIni(paths))).settings).toEqual(paths);
});

it.each([
  ['RECOVERY_TARGET_TIME=2026-03-04 02:00:00', 'target', 'limit'],
  ['recovery-target-name: before', 'target', 'limit'],
  ['KEEP_MONTHLY 12', 'limit', 'target'],
] as const)(
  'refuses the malformed line %s only where it decides the outcome',
  async (line, decisive, other) => {
    const folder = scratchDirectory();
    writeFileSync(join(folder, 'pg_rman.ini'), `${line}\n`);

    await expect(readIniSettings(folder, () => {}, { decisive })).rejects.toMatchObject({
      code: 'INVALID_SETTINGS',
    });
    expect(await readIniSettings(folder, () => {}, { decisive: other })).toEqual({});
  },
);
