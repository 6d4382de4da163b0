// Builds the addon at install. Only the agent needs it, so a failure leaves the rest of QShare usable.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';

const gyp = createRequire(import.meta.url).resolve('node-gyp/bin/node-gyp.js');
const prefix = dirname(dirname(process.execPath));
// Node's own headers, where it ships them, spare a download.
const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? [`--nodedir=${prefix}`] : [];
const { status } = spawnSync(process.execPath, [gyp, 'rebuild', '--jobs=max', '--loglevel=warn', ...headers], {
  cwd: new URL('..', import.meta.url),
  env: { ...process.env, MAKEFLAGS: '--silent --no-print-directory' },
  stdio: ['ignore', 2, 2],
});
if (status !== 0) {
  console.error(
    'qshare: the addon did not build, so this machine cannot run the agent. It needs Linux, g++, make and python3.',
  );
  process.exitCode = process.argv.includes('--required') ? 1 : 0;
}
