import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { gzipSync } from 'node:zlib';

import { EXECUTABLE, PACKAGE_ROOT, type Manifest } from '#common/installation';

import { bundleContents } from './bundle-contents.js';
import { LICENCE_FILE, thirdPartyLicences } from './licences.js';
import {
  DIRECT_DEPENDENCIES,
  lockedPackage,
  withDependencies,
  type LockedPackage,
} from './locked-packages.js';
import type { Product } from './products.js';

/** A product's files as they lie on a host, from which each format is made. */
export interface Tree {
  readonly product: Product;
  readonly version: string;
  /** Holds usr, and perhaps etc. */
  readonly root: string;
}

/** What Node never loads of a library: types, sources, maps, guides, and builds for other runtimes. */
const UNUSED_FILE = /\.([cm]?ts|map|md|markdown|tsbuildinfo)$|^dist\/(browser|react-native)\//i;

const COMPLETIONS = {
  bash: 'bash-completion/completions/pgmuster',
  zsh: 'zsh/site-functions/_pgmuster',
  fish: 'fish/vendor_completions.d/pgmuster.fish',
};

/** Lays the product out under `root`, from the built checkout. */
export function stage(product: Product, version: string, root: string): Tree {
  const tree = { product, version, root };
  const { name } = product;

  const packages = stageProgram(tree, join(root, 'usr/lib', name, 'packaged'));
  write(join(root, 'usr/bin', name), script(tree, 'launcher.sh'), 0o755);
  write(join(root, 'usr/lib', name, 'builds'), script(tree, 'builds.sh'), 0o755);
  write(join(root, 'usr/lib', name, 'share-files.cjs'), script(tree, 'share-files.cjs'));
  stageUnit(tree);
  stageManual(tree, packages);
  if (!product.hasServer) {
    for (const [shell, path] of Object.entries(COMPLETIONS)) {
      write(join(root, 'usr/share', path), execFileSync(EXECUTABLE, ['completion', shell]));
    }
  }

  // Whatever the umask of the build was, postgres must read all and change nothing.
  execFileSync('chmod', ['-R', 'u+w,a+rX,go-w,a-s', root]);
  for (const file of product.settingsFiles) {
    write(join(root, 'etc/pgmuster', file), script(tree, file), 0o600);
  }
  return tree;
}

/** A file of packaging/files, filled in for the product. */
export function script({ product, version }: Tree, file: string): string {
  return read('packaging/files', file)
    .replaceAll('@NAME@', product.name)
    .replaceAll('@UNIT@', product.unit)
    .replaceAll('@VERSION@', version);
}

export function write(path: string, content: string | Buffer, mode = 0o644): void {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { mode });
}

function read(...path: string[]): string {
  return readFileSync(join(PACKAGE_ROOT, ...path), 'utf8');
}

/** Returns every package of which it holds code. */
function stageProgram({ product, version }: Tree, folder: string): LockedPackage[] {
  const { hasServer } = product;
  const bundle = bundleContents(hasServer);
  const bundled = bundle.bundled.map(lockedPackage);
  const node = lockedPackage(`node_modules/node-linux-${process.arch}`);
  // Nest loads some of its parts by name, which the bundler does not see.
  const loaded = withDependencies(
    hasServer
      ? DIRECT_DEPENDENCIES.filter((name) => !bundled.some((one) => one.name === name))
      : bundle.imported,
  );

  const kernels = readdirSync(join(PACKAGE_ROOT, 'dist')).filter((file) => file.endsWith('.wasm'));
  for (const path of [
    'bin',
    ...bundle.files.map((file) => `dist/bundle/${file}`),
    ...kernels.map((file) => `dist/${file}`),
    ...(hasServer ? ['dist/dashboard'] : []),
    `${node.folder}/bin/node`,
  ]) {
    cpSync(join(PACKAGE_ROOT, path), join(folder, path), { recursive: true });
  }
  for (const one of loaded) copyPackage(one, folder);

  const manifest: Manifest = {
    name: product.name,
    version,
    packaged: { launcher: `../../../bin/${product.name}`, hasServer },
  };
  write(join(folder, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  return [node, ...loaded, ...bundled];
}

/** Without the packages nested in it, which are copied if they are needed. */
function copyPackage({ folder }: LockedPackage, destination: string): void {
  const source = join(PACKAGE_ROOT, folder);
  for (const entry of readdirSync(source, { recursive: true, withFileTypes: true })) {
    const path = relative(source, join(entry.parentPath, entry.name));
    const isUsed = !UNUSED_FILE.test(path) || LICENCE_FILE.test(basename(path));
    if (entry.isFile() && isUsed && !path.startsWith('node_modules/')) {
      write(join(destination, folder, path), readFileSync(join(source, path)));
    }
  }
}

/** The units in deploy/ are for an installation by npm. */
function stageUnit({ product, root }: Tree): void {
  const unit = read('deploy', product.unit)
    .replace('=/usr/local/bin/pgmuster server', '=/usr/bin/pgmuster-server')
    .replace('=/usr/local/bin/', '=/usr/bin/');
  write(join(root, 'usr/lib/systemd/system', product.unit), unit);
}

function stageManual({ product, root }: Tree, packages: readonly LockedPackage[]): void {
  for (const page of readdirSync(join(PACKAGE_ROOT, 'dist/man'))) {
    if ((page === 'pgmuster-server.1') !== product.hasServer) continue;
    const packed = gzipSync(read('dist/man', page), { level: 9 });
    write(join(root, 'usr/share/man/man1', `${page}.gz`), packed);
  }

  const folder = join(root, 'usr/share/doc', product.name);
  for (const path of ['README.md', 'docs', product.hasServer ? 'deploy/alerts.yml' : 'examples']) {
    cpSync(join(PACKAGE_ROOT, path), join(folder, path), { recursive: true });
  }
  write(
    join(folder, 'copyright'),
    `${read('LICENSE')}\nNode.js and the libraries in this package have their own licences: see third-party-licences.\n`,
  );
  const ofDashboard = product.hasServer ? `\n${read('dist/dashboard/licences.md')}` : '';
  write(join(folder, 'third-party-licences'), thirdPartyLicences(packages) + ofDashboard);
}
