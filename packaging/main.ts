import { hash } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { parseArgs } from 'node:util';

import { PgmusterError, messageOf } from '#common/errors';
import { PACKAGE_ROOT, productVersion } from '#common/installation';
import { formatSize } from '#common/units';

import { archive } from './archive.js';
import { deb } from './deb.js';
import type { Format } from './format.js';
import { PRODUCTS } from './products.js';
import { rpm } from './rpm.js';
import { stage } from './stage.js';
import { runTool } from './tools.js';

const FORMATS = new Map(Object.entries({ deb, rpm, archive }));

const USAGE =
  'Run it as: npm run package -- [--format deb|rpm|archive]... [--output DIR] [--revision N] [--fast]';

interface Request {
  readonly formats: readonly Format[];
  readonly output: string;
  readonly revision: number;
  readonly isFast: boolean;
}

function readRequest(): Request {
  try {
    const { values } = parseArgs({
      options: {
        format: { type: 'string', multiple: true, default: [...FORMATS.keys()] },
        output: { type: 'string', default: join(PACKAGE_ROOT, 'packages') },
        revision: { type: 'string', default: '1' },
        fast: { type: 'boolean', default: false },
      },
    });
    const unknown = values.format.find((name) => !FORMATS.has(name));
    if (unknown !== undefined) throw new Error(`there is no format "${unknown}"`);
    if (!/^[1-9]\d{0,8}$/.test(values.revision)) {
      throw new Error(`the revision "${values.revision}" is no number from 1 up`);
    }
    return {
      formats: [...new Set(values.format)].map((name) => FORMATS.get(name)!),
      // npm runs a script in the checkout, wherever it was typed.
      output: resolve(process.env.INIT_CWD ?? '.', values.output),
      revision: Number(values.revision),
      isFast: values.fast,
    };
  } catch (error) {
    throw new PgmusterError('INVALID_ARGUMENT', messageOf(error), { hint: USAGE });
  }
}

async function buildPackages({ formats, ...options }: Request): Promise<void> {
  if (process.platform !== 'linux' || !['x64', 'arm64'].includes(process.arch)) {
    throw new PgmusterError('INVALID_SETTINGS', 'packages hold the Node of the building machine', {
      facts: { platform: process.platform, architecture: process.arch },
      hint: 'Build them on Linux, on x86-64 or ARM64.',
    });
  }
  for (const { tool } of formats) await runTool(tool, ['--version']);

  process.umask(0o022);
  mkdirSync(options.output, { recursive: true });
  const work = mkdtempSync(join(tmpdir(), 'pgmuster-package-'));
  try {
    // The formats of one product take turns, since linking its files again would disturb tar.
    const builds = PRODUCTS.map(async (product) => {
      const tree = stage(product, productVersion(), join(work, product.name));
      const paths: string[] = [];
      for (const format of formats) {
        const scratch = mkdtempSync(join(work, 'scratch-'));
        paths.push(await format.build(tree, { ...options, scratch }));
      }
      return paths;
    });
    // One's failure must not remove the folder under the other.
    await Promise.allSettled(builds);

    const paths = (await Promise.all(builds)).flat();
    for (const path of paths) console.log(`${path}  ${formatSize(statSync(path).size)}`);
    const sums = paths.map((path) => `${hash('sha256', readFileSync(path))}  ${basename(path)}\n`);
    writeFileSync(join(options.output, 'SHA256SUMS'), sums.join(''));
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
}

try {
  await buildPackages(readRequest());
} catch (error) {
  const isKnown = error instanceof PgmusterError;
  console.error(
    `ERROR: ${messageOf(error)}${isKnown ? ` [${error.code}]\nHINT: ${error.hint}` : ''}`,
  );
  process.exitCode = 1;
}
