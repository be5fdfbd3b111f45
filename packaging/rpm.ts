import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';

import { systemVersion, type BuildOptions, type Format } from './format.js';
import { MAINTAINER } from './products.js';
import { script, write, type Tree } from './stage.js';
import { runTool } from './tools.js';

const ARCHITECTURE = process.arch === 'x64' ? 'x86_64' : 'aarch64';

/** What Node's own binary is linked against, and what the scripts call. */
const NEEDS = [
  'libc.so.6(GLIBC_2.28)(64bit)',
  'libgcc_s.so.1()(64bit)',
  'libstdc++.so.6(GLIBCXX_3.4.21)(64bit)',
  'coreutils',
  'grep',
];

export const rpm: Format = {
  tool: 'rpmbuild',

  async build(tree: Tree, { revision, isFast, output, scratch }: BuildOptions): Promise<string> {
    const file = `${tree.product.name}-${systemVersion(tree)}-${revision}.${ARCHITECTURE}.rpm`;
    const spec = join(scratch, 'package.spec');
    write(spec, specOf(tree, revision));

    const macros = {
      _topdir: scratch,
      _rpmdir: scratch,
      _rpmfilename: file,
      _buildhost: 'localhost',
      _binary_payload: isFast ? 'w0.ufdio' : 'w6T0.xzdio',
      // The files go in as they are: not stripped, and with no links that another Node has too.
      __os_install_post: '%{nil}',
      _build_id_links: 'none',
      debug_package: '%{nil}',
    };
    const defines = Object.entries(macros).flatMap((macro) => ['--define', macro.join(' ')]);
    await runTool('rpmbuild', ['-bb', '--quiet', '--target', ARCHITECTURE, ...defines, spec], {
      PGMUSTER_TREE: tree.root,
    });
    execFileSync('mv', [join(scratch, file), output]);
    return join(output, file);
  },
};

function specOf(tree: Tree, revision: number): string {
  const { product } = tree;
  const { name } = product;
  const hook = (parts: readonly string[]): string =>
    ['set -e', 'prefix=${RPM_INSTALL_PREFIX:-/usr}', ...parts.map((part) => script(tree, part))]
      .join('\n')
      .replaceAll('%', '%%');
  const completions = ['bash-completion', 'zsh', 'fish']
    .filter((shell) => existsSync(join(tree.root, 'usr/share', shell)))
    .map((shell) => `/usr/share/${shell}/*/*`);

  return [
    `Name: ${name}`,
    `Version: ${systemVersion(tree)}`,
    `Release: ${revision}`,
    `Summary: ${product.summary}`,
    'License: MIT',
    `Packager: ${MAINTAINER}`,
    // Else the package would claim to provide the libraries in it, and to need a system Node.
    'AutoReqProv: no',
    ...NEEDS.map((need) => `Requires: ${need}`),
    ...product.rpm,
    '%description',
    ...product.description,
    '%install',
    // No hard links, each of which rpmbuild would compare with all the others.
    'cp -a "$PGMUSTER_TREE/." "$RPM_BUILD_ROOT"',
    // Not %post, at which the old version's files are still among the new one's.
    '%posttrans',
    hook(product.afterInstall),
    '%preun',
    '[ "$1" = 0 ] || exit 0',
    hook(product.beforeRemove),
    '%files',
    '%defattr(-,root,root,-)',
    `/usr/bin/${name}`,
    `/usr/lib/${name}`,
    `/usr/lib/systemd/system/${product.unit}`,
    '%doc /usr/share/man/man1/*',
    `%dir /usr/share/doc/${name}`,
    `%doc /usr/share/doc/${name}/[Rde]*`,
    `%license /usr/share/doc/${name}/copyright`,
    `%license /usr/share/doc/${name}/third-party-licences`,
    ...completions,
    ...(product.settingsFiles.length > 0 ? ['%dir /etc/pgmuster'] : []),
    ...product.settingsFiles.map((file) => `%config(noreplace) /etc/pgmuster/${file}`),
    '',
  ].join('\n');
}
