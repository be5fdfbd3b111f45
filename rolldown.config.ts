import { writeFileSync } from 'node:fs';
import { relative } from 'node:path';

import { defineConfig, type Plugin } from 'rolldown';

/** Notes what each file imports and holds, from which packaging/ tells what a package needs. */
const noteContents: Plugin = {
  name: 'note-contents',
  writeBundle(_, files) {
    const chunks = Object.values(files).filter((file) => file.type === 'chunk');
    const entries = chunks.map(({ fileName, imports, dynamicImports, moduleIds }) => [
      fileName,
      {
        imports: [...imports, ...dynamicImports],
        modules: moduleIds.map((id) => relative('.', id)),
      },
    ]);
    writeFileSync('dist/bundle-contents.json', JSON.stringify(Object.fromEntries(entries)));
  },
};

/**
 * Joins the compiler's output into a few files. Node takes longer to find and link a hundred
 * modules than `show` or `archive-get` takes to do its work, and each worker thread pays again.
 */
export default defineConfig({
  input: { main: 'dist/apps/cli/src/main.js', worker: 'dist/libs/engine/src/worker.js' },
  platform: 'node',
  // Of the packages, only those are taken in that the everyday commands would else have to find.
  external: (id) =>
    /^[\w@]/.test(id) &&
    !/^(dist\/|@aws(-\w+)?\/|@smithy\/|valibot$|fastest-levenshtein$)/.test(id),
  resolve: { mainFields: ['module', 'main'] },
  plugins: [noteContents],
  output: {
    dir: 'dist/bundle',
    cleanDir: true,
    // Importing one of Node's own modules as ESM loads everything that it could export.
    format: 'cjs',
    strict: true,
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name]-[hash].cjs',
  },
});
