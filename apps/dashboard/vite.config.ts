import { defineConfig } from 'vite';

export default defineConfig({
  build: {
    outDir: '../../dist/dashboard',
    emptyOutDir: true,
    assetsInlineLimit: 0,
    rolldownOptions: {
      // The libraries' "use client" is for servers that render React.
      onLog: (level, log, report) => log.code === 'MODULE_LEVEL_DIRECTIVE' || report(level, log),
    },
  },
  server: { proxy: { '/v1': 'http://127.0.0.1:7432' } },
});
