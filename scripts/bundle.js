// Bundles the command line into dist/bin. It starts a third sooner than the separate modules, and in less memory.
// Bundles the web page into dist/web.
import { build } from 'esbuild';
import { rm } from 'node:fs/promises';

await rm('dist/bin', { recursive: true, force: true });
await build({
  entryPoints: {
    qshare: 'src/cli/main.ts',
    'play-demo': 'src/lab/demo/play.ts',
    'fabric-worker': 'src/allocator/control/fabric-worker.ts',
  },
  outdir: 'dist/bin',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  // These find their native code relative to their own files.
  external: ['zeromq', 'lmdb', 'etcd3'],
  // For the CommonJS libraries in the bundle.
  banner: {
    js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);",
  },
  logLevel: 'warning',
});

await build({
  entryPoints: ['page.ts', 'page.css', 'index.html'].map((name) => `src/allocator/web/${name}`),
  outdir: 'dist/web',
  bundle: true,
  format: 'esm',
  loader: { '.html': 'copy' },
  logLevel: 'warning',
});
