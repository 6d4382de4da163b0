// Builds the addons at install. Only the agent needs them, so a failure leaves the rest of QShare usable.
import { spawnSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { compileBpf } from './compile-bpf.js';

process.chdir(join(import.meta.dirname, '..'));

function gyp(bpf) {
  const script = createRequire(import.meta.url).resolve('node-gyp/bin/node-gyp.js');
  const prefix = dirname(dirname(process.execPath));
  // Node's own headers, where it ships them, spare a download.
  const headers = existsSync(join(prefix, 'include/node/node_api.h')) ? [`--nodedir=${prefix}`] : [];
  const args = [script, 'rebuild', '--jobs=max', '--loglevel=warn', ...headers, '--', `-Dbpf=${Number(bpf)}`];
  const env = { ...process.env, MAKEFLAGS: '--silent --no-print-directory' };
  return spawnSync(process.execPath, args, { env, stdio: ['ignore', 2, 2] }).status === 0;
}

// node-gyp empties build/, so the programs wait elsewhere.
const object = join(mkdtempSync(join(tmpdir(), 'qshare-')), 'qshare.bpf.o');
const complaint = compileBpf('native/bpf/qshare.c', object);
if (!complaint && gyp(true)) {
  copyFileSync(object, 'build/Release/qshare.bpf.o');
} else if (gyp(false)) {
  console.error(
    `qshare: built without the eBPF datapath, which needs clang and libbpf-dev 1.0 or later\n${complaint ?? ''}`,
  );
} else {
  console.error(
    'qshare: the addon did not build, so this machine cannot run the agent. It needs Linux, g++, make and python3.',
  );
  process.exitCode = process.argv.includes('--required') ? 1 : 0;
}
rmSync(dirname(object), { recursive: true });
