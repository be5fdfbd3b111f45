import { defineConfig } from 'vite';

export default defineConfig({
  build: { outDir: '../../dist/dashboard', emptyOutDir: true, assetsInlineLimit: 0 },
  server: { proxy: { '/v1': 'http://127.0.0.1:7432' } },
});
