import { execFileSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { readFileSync, readdirSync, renameSync } from 'node:fs';
import { join, relative } from 'node:path';

import { KIB } from '#common/units';

import { systemVersion, type BuildOptions, type Format } from './format.js';
import { MAINTAINER } from './products.js';
import { script, write, type Tree } from './stage.js';
import { runTool } from './tools.js';

const ARCHITECTURE = process.arch === 'x64' ? 'amd64' : process.arch;

/** What Node's own binary is linked against. */
const NODE_NEEDS = ['libc6 (>= 2.28)', 'libgcc-s1 | libgcc1', 'libstdc++6 (>= 5.2)'];

export const deb: Format = {
  tool: 'dpkg-deb',

  async build(tree: Tree, { revision, isFast, output, scratch }: BuildOptions): Promise<string> {
    const { product } = tree;
    const version = `${systemVersion(tree)}-${revision}`;
    const root = join(scratch, 'root');
    execFileSync('cp', ['-al', tree.root, root]);
    if (!product.hasServer) {
      // Debian's zsh does not look where others do.
      const zsh = join(root, 'usr/share/zsh');
      renameSync(join(zsh, 'site-functions'), join(zsh, 'vendor-completions'));
    }

    const { sums, kibibytes } = survey(root);
    const control = [
      `Package: ${product.name}`,
      `Version: ${version}`,
      `Architecture: ${ARCHITECTURE}`,
      `Maintainer: ${MAINTAINER}`,
      `Installed-Size: ${kibibytes}`,
      `Depends: ${[...NODE_NEEDS, ...product.deb.depends].join(', ')}`,
      ...product.deb.fields,
      'Section: database',
      'Priority: optional',
      `Description: ${product.summary}`,
      ...product.description.map((line) => ` ${line}`),
    ];
    const writeLines = (file: string, lines: readonly string[]): void =>
      write(join(root, 'DEBIAN', file), lines.map((line) => `${line}\n`).join(''));
    writeLines('control', control);
    writeLines('md5sums', sums);
    if (product.settingsFiles.length > 0) {
      const paths = product.settingsFiles.map((file) => `/etc/pgmuster/${file}`);
      writeLines('conffiles', paths);
    }

    const writeHook = (file: string, occasions: string, parts: readonly string[]): void => {
      const head = `#!/bin/sh\nset -e\ncase $1 in ${occasions}) ;; *) exit 0 ;; esac\nprefix=/usr\n`;
      const text = [head, ...parts.map((part) => script(tree, part))].join('\n');
      write(join(root, 'DEBIAN', file), text, 0o755);
    };
    writeHook('postinst', 'configure | abort-remove', product.afterInstall);
    writeHook('prerm', 'remove', product.beforeRemove);

    const path = join(output, `${product.name}_${version}_${ARCHITECTURE}.deb`);
    const compression = isFast ? ['-Znone'] : ['-Zxz', '-z6'];
    await runTool('dpkg-deb', ['--root-owner-group', ...compression, '--build', root, path]);
    return path;
  },
};

/** The lines that "dpkg --verify" checks by, and the size as Debian's policy counts it. */
function survey(root: string): { sums: string[]; kibibytes: number } {
  const sums: string[] = [];
  let kibibytes = 0;
  for (const entry of readdirSync(root, { recursive: true, withFileTypes: true })) {
    const path = relative(root, join(entry.parentPath, entry.name));
    const content = entry.isFile() ? readFileSync(join(root, path)) : undefined;
    kibibytes += content ? Math.ceil(content.length / KIB) : 1;
    if (content && !path.startsWith('etc/')) sums.push(`${hash('md5', content)}  ${path}`);
  }
  return { sums, kibibytes };
}
