// npm run package -- [FOLDER] [--debian 13]
//
// Runs dpkg-buildpackage on a copy of the tree, and puts the packages into FOLDER, or results/packages. They are for the
// Debian that this machine has. With --debian 13, they are built in a root of that release instead, which needs root.
import { spawn } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { inRoot } from '../dist/lab/guest/debian.js';
import { run, statusOf } from '../dist/system/programs.js';
import { builderRoot } from './roots.js';

const { values, positionals } = parseArgs({ options: { debian: { type: 'string' } }, allowPositionals: true });
if (![undefined, '13'].includes(values.debian)) {
  console.error('--debian takes 13. For another release, build on a machine that has it.');
  process.exit(2);
}
const out = resolve(positionals[0] ?? join(import.meta.dirname, '../results/packages'));
process.chdir(join(import.meta.dirname, '..'));
process.umask(0o022);

async function commandIn(folder) {
  const build = ['env', '--chdir=qshare', 'dpkg-buildpackage', '--build=binary', '--no-sign'];
  if (values.debian) return inRoot(await builderRoot(), folder, ...build);
  const release = parseInt(readFileSync('/etc/debian_version', 'utf8'));
  const hasOwnNode = release < 13 || process.execPath !== '/usr/bin/node';
  return ['env', [`--chdir=${folder}`, ...build, ...(hasOwnNode ? ['--build-profiles=pkg.qshare.own-node'] : [])]];
}

const folder = mkdtempSync(join(tmpdir(), 'qshare-deb-'));
try {
  mkdirSync(join(folder, 'qshare'));
  const names = readdirSync('.').filter(
    (name) => !['.git', 'build', 'dist', 'results', 'test', 'bench'].includes(name),
  );
  await run('cp', ['-a', '--', ...names, join(folder, 'qshare')]);
  process.exitCode = await statusOf(spawn(...(await commandIn(folder)), { stdio: ['ignore', 2, 2] }));
  mkdirSync(out, { recursive: true });
  for (const name of readdirSync(folder).filter((each) => each.endsWith('.deb'))) {
    cpSync(join(folder, name), join(out, name));
    console.log(join(out, name));
  }
} finally {
  rmSync(folder, { recursive: true });
}
