import { defineConfig } from 'vite';

// The compiled module, since its imports are for Node and only these names go into the pages.
const declared = new URL('../../dist/libs/workflows/src/workflows.js', import.meta.url);
const { WORKFLOW_KINDS, TASKS } = (await import(declared.href)) as Record<string, string[]>;
const worded = new URL('../../dist/libs/settings/src/reader-terms.js', import.meta.url);
const { PAGE_TERMS } = (await import(worded.href)) as Record<string, object>;

export default defineConfig({
  define: {
    WORKFLOW_KINDS: JSON.stringify(WORKFLOW_KINDS),
    TASKS: JSON.stringify(TASKS),
    PAGE_TERMS: JSON.stringify(PAGE_TERMS),
  },
  build: {
    outDir: '../../dist/dashboard',
    emptyOutDir: true,
    assetsInlineLimit: 0,
    license: { fileName: 'licences.md' },
    rolldownOptions: {
      // The libraries' "use client" is for servers that render React.
      onLog: (level, log, report) => log.code === 'MODULE_LEVEL_DIRECTIVE' || report(level, log),
    },
  },
  server: { proxy: { '/v1': 'http://127.0.0.1:7432' } },
});
