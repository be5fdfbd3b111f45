import { readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join } from 'node:path';

import { PACKAGE_ROOT } from '#common/installation';

/** As rolldown.config.ts writes it. Paths are relative to the checkout. */
interface Chunk {
  readonly imports: readonly string[];
  readonly modules: readonly string[];
}

export interface BundleContents {
  /** In dist/bundle. */
  readonly files: readonly string[];
  /** The names of the packages that these files load from node_modules. */
  readonly imported: readonly string[];
  /** The folders of the packages whose code is inside these files. */
  readonly bundled: readonly string[];
}

const SERVER_ENTRY = 'dist/apps/api/src/main.js';

/** The part of the bundle that the commands can reach, with or without "server". */
export function bundleContents(hasServer: boolean): BundleContents {
  const text = readFileSync(join(PACKAGE_ROOT, 'dist/bundle-contents.json'), 'utf8');
  const chunks = new Map(Object.entries(JSON.parse(text) as Record<string, Chunk>));

  const files = new Set(['main.cjs', 'worker.cjs']);
  const imported = new Set<string>();
  const bundled = new Set<string>();
  for (const file of files) {
    const { imports, modules } = chunks.get(file)!;
    for (const id of imports) {
      const chunk = chunks.get(id);
      if (chunk && (hasServer || !chunk.modules.includes(SERVER_ENTRY))) files.add(id);
      if (!chunk && !isBuiltin(id)) imported.add(/^(@[^/]+\/)?[^/]+/.exec(id)![0]);
    }
    for (const module of modules) {
      const folder = /^(.*\/)?node_modules\/(@[^/]+\/)?[^/]+/.exec(module)?.[0];
      if (folder) bundled.add(folder);
    }
  }
  return { files: [...files], imported: [...imported], bundled: [...bundled] };
}
