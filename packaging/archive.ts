import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

import type { BuildOptions, Format } from './format.js';
import { script, write, type Tree } from './stage.js';
import { runTool } from './tools.js';

/** One folder with bin, lib and share, which runs where it is unpacked and can install itself. */
export const archive: Format = {
  tool: 'tar',

  async build(tree: Tree, { isFast, output, scratch }: BuildOptions): Promise<string> {
    const { name, settingsFiles } = tree.product;
    const top = `${name}-${tree.version}-linux-${process.arch}`;
    execFileSync('cp', ['-al', join(tree.root, 'usr'), join(scratch, top)]);
    write(join(scratch, top, 'install'), script(tree, 'install.sh'), 0o755);
    for (const file of settingsFiles) {
      write(join(scratch, top, 'share/doc', name, file), script(tree, file));
    }

    const path = join(output, `${top}.tar.gz`);
    await runTool('tar', [
      '--create',
      `--file=${path}`,
      '--force-local',
      `--use-compress-program=gzip -n ${isFast ? '-1' : '-6'}`,
      '--sort=name',
      '--owner=0',
      '--group=0',
      '--numeric-owner',
      `--directory=${scratch}`,
      top,
    ]);
    return path;
  },
};
