/**
 * Shows that the campaign can fail: it builds pgmuster with each patch of breakages/ in turn, and
 * plays the campaign on that build until it finds something.
 */
import { cp, mkdir, mkdtemp, readFile, readdir, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { parseArgs } from 'node:util';

import ts from 'typescript';

import { messageOf } from '#common/errors';
import { PACKAGE_ROOT } from '#common/installation';
import { shutdownSignal } from '#common/shutdown';

import { Child } from '../sandbox/child.js';

const PATCHES = join(PACKAGE_ROOT, 'torture', 'breakages');
const SERVERS = 'test/versions/servers';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seed: { type: 'string' },
    restores: { type: 'string', default: '100' },
    unaimed: { type: 'boolean' },
  },
});

/** Compiles the patched files alone, over a copy of this checkout's build. */
async function build(tree: string, patch: string): Promise<void> {
  await rm(join(tree, 'dist'), { recursive: true, force: true });
  for (const entry of await readdir(join(PACKAGE_ROOT, 'dist'))) {
    const from = join(PACKAGE_ROOT, 'dist', entry);
    if (entry.startsWith('broken-')) continue;
    await cp(from, join(tree, 'dist', entry), { recursive: true });
  }
  const files = [...(await readFile(patch, 'utf8')).matchAll(/^\+\+\+ b\/(.*)/gm)].map(
    ([, file]) => file!,
  );
  for (const file of files) await cp(join(PACKAGE_ROOT, file), join(tree, file));

  const env = { ...process.env, GIT_CEILING_DIRECTORIES: dirname(tree) };
  await new Child('git', ['apply', patch], { cwd: tree, env }).succeeded();

  const { config } = ts.readConfigFile(join(PACKAGE_ROOT, 'tsconfig.json'), (path) =>
    ts.sys.readFile(path),
  ) as { config: { compilerOptions: object } };
  const { options: own } = ts.convertCompilerOptionsFromJson(config.compilerOptions, tree);
  const compilerOptions = {
    ...own,
    module: ts.ModuleKind.ESNext,
    moduleResolution: ts.ModuleResolutionKind.Bundler,
  };
  for (const file of files) {
    const { outputText } = ts.transpileModule(await readFile(join(tree, file), 'utf8'), {
      compilerOptions,
    });
    await writeFile(join(tree, 'dist', file.replace(/\.ts$/, '.js')), outputText);
  }
  const bundler = join(tree, 'node_modules/rolldown/bin/cli.mjs');
  await new Child(process.execPath, [bundler, '-c'], { cwd: tree }).succeeded();
}

interface Verdict {
  /** Undefined when nothing was found, or the campaign itself failed. */
  readonly finding: string | undefined;
  readonly isClean: boolean;
  readonly restores: number;
}

async function play(root: string, args: readonly string[], signal: AbortSignal): Promise<Verdict> {
  const main = join(root, 'dist/torture/main.js');
  const { code, stdout, stderr } = await new Child(process.execPath, [main, ...args], {
    env: process.env,
    signal,
  }).ended;
  signal.throwIfAborted();

  const ending = /^The campaign failed: [^]*/m.exec(stderr)?.[0] ?? '';
  if (code !== 0) console.error(ending.slice(0, 1500).replace(/^/gm, '    '));
  return {
    finding: /^The campaign failed: FINDING: (.*)/.exec(ending)?.[1],
    isClean: code === 0,
    restores: Number(/^restores: (\d+)/m.exec(stdout)?.[1] ?? 0),
  };
}

/** A finding counts only if the same lives get past that point without the patch. */
async function judge(tree: string, patch: string, signal: AbortSignal): Promise<string> {
  const aim = /^Campaign: (.*)/m.exec(await readFile(patch, 'utf8'))![1]!.split(' ');
  const lives = [
    ...(options.unaimed ? [] : aim),
    ...(options.seed ? [`--seed=${options.seed}`] : []),
  ];
  const { finding, restores } = await play(
    tree,
    [...lives, `--restores=${options.restores}`],
    signal,
  );
  if (finding === undefined) return 'MISSED';

  const control = await play(PACKAGE_ROOT, [...lives, `--restores=${restores + 1}`], signal);
  if (!control.isClean) return 'UNCLEAR: the campaign fails without the patch too';
  return `caught after ${restores} right restores: ${finding}`;
}

async function playAll(signal: AbortSignal): Promise<void> {
  const known = (await readdir(PATCHES)).map((file) => basename(file, '.patch'));
  const unknown = positionals.find((name) => !known.includes(name));
  if (unknown) throw new Error(`"${unknown}" is none of ${known.join(', ')}`);

  const tree = await mkdtemp(join(PACKAGE_ROOT, 'dist', 'broken-'));
  try {
    await new Child('chmod', ['755', tree]).succeeded();
    for (const path of ['bin', 'package.json', 'rolldown.config.ts', 'node_modules', SERVERS]) {
      await mkdir(dirname(join(tree, path)), { recursive: true });
      await new Child('cp', ['-al', join(PACKAGE_ROOT, path), join(tree, path)]).succeeded();
    }

    for (const name of positionals.length > 0 ? positionals : known) {
      const patch = join(PATCHES, `${name}.patch`);
      await build(tree, patch);
      const verdict = await judge(tree, patch, signal);
      console.log(`${name}: ${verdict}`);
      if (!verdict.startsWith('caught')) process.exitCode = 1;
    }
  } finally {
    await rm(tree, { recursive: true, force: true });
  }
}

await playAll(shutdownSignal()).catch((error: unknown) => {
  console.error(messageOf(error));
  process.exitCode = 1;
});
