// Bundles the command line into dist/bin. It starts a third sooner than the separate modules, and in less memory.
// Bundles the web page into dist/web.
import { build } from 'esbuild';
import { execFileSync } from 'node:child_process';
import { rm } from 'node:fs/promises';

await rm('dist/bin', { recursive: true, force: true });
await build({
  entryPoints: { qshare: 'src/cli/start.ts', 'play-demo': 'src/lab/demo/play.ts' },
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

// See src/cli/cached-plan.ts.
function leaveOutTheRest({ onResolve, onLoad }) {
  // Commander needs this only for subcommands that are programs.
  onResolve({ filter: /^node:child_process$/ }, ({ path }) => ({ path, namespace: 'empty' }));
  onLoad({ filter: /./, namespace: 'empty' }, () => ({ contents: '' }));
  onResolve({ filter: /./ }, ({ kind, path }) =>
    kind === 'dynamic-import' && path !== './commands/plan.js' ? { external: true } : undefined,
  );
}
await build({
  entryPoints: ['src/cli/main.ts'],
  outfile: 'dist/bin/plan.cjs',
  bundle: true,
  minify: true,
  platform: 'node',
  target: 'node20',
  define: { 'import.meta.url': 'scriptUrl' },
  banner: { js: '(function (require, scriptUrl) {' },
  footer: { js: '})' },
  plugins: [{ name: 'plan', setup: leaveOutTheRest }],
  logLevel: 'warning',
});
const example = (name) => [`--${name}`, `examples/testbed/${name}.yaml`];
execFileSync(process.execPath, ['scripts/cache-plan.js', 'plan', ...example('fabric'), ...example('tenants')]);

await build({
  entryPoints: ['page.ts', 'page.css', 'index.html'].map((name) => `src/allocator/web/${name}`),
  outdir: 'dist/web',
  bundle: true,
  format: 'esm',
  loader: { '.html': 'copy' },
  logLevel: 'warning',
});
