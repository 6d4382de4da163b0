// A machine that has been used for a while hides a package that set-up forgets. This one has only apt and Node.
import test from 'ava';
import { spawn } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, realpathSync, symlinkSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { bootstrapDebian } from '../../dist/lab/guest/debian.js';
import { run, statusOf } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

/** A chroot could make no user namespace. The mounts end with the command. */
const ENTER = `cd "$1" && mount --bind . . && cd "$1" && mount -t proc proc proc && mount --rbind /sys sys && mount --rbind /dev dev &&
  pivot_root . mnt && umount --lazy /mnt && cd /srv/qshare && exec npm test`;

/** What lets apt and npm find their packages from here. */
const SETTINGS = [
  '/etc/resolv.conf',
  '/etc/hosts',
  '/etc/ssl/certs/ca-certificates.crt',
  join(homedir(), '.npmrc'),
  process.env.NODE_EXTRA_CA_CERTS,
];

const NODE_PREFIX = dirname(dirname(process.execPath));

/** To the same place as here, which npm's settings may name. */
async function copyNode(root) {
  const to = join(root, NODE_PREFIX);
  cpSync(process.execPath, join(to, 'bin/node'));
  cpSync(join(NODE_PREFIX, 'include/node'), join(to, 'include/node'), { recursive: true });
  const npm = dirname(dirname(realpathSync((await run('which', ['npm'])).trim())));
  cpSync(npm, join(to, 'lib/node_modules/npm'), { recursive: true });
  for (const name of ['npm', 'npx']) symlinkSync(`../lib/node_modules/npm/bin/${name}-cli.js`, join(to, 'bin', name));
}

test('npm test sets itself up and passes, in a fresh clone on a clean Debian', async (t) => {
  t.timeout(60 * 60_000);
  const root = scratch(t)('root');
  await bootstrapDebian(root, ['ca-certificates', 'mount']);
  await copyNode(root);
  for (const path of SETTINGS.filter((each) => each && existsSync(each))) cpSync(realpathSync(path), join(root, path));
  mkdirSync(join(root, 'srv'), { recursive: true });
  await run('git', ['clone', '--quiet', '.', join(root, 'srv/qshare')]);

  const inherited = Object.entries(process.env).filter(([name]) => /proxy|^npm_config_registry$|^HOME$/i.test(name));
  const env = {
    ...Object.fromEntries(inherited),
    PATH: `${NODE_PREFIX}/bin:/usr/sbin:/usr/bin:/sbin:/bin`,
    NODE_EXTRA_CA_CERTS: SETTINGS[2],
  };
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', 'unshare', '--mount', 'sh', '-c', ENTER, 'sh', root], {
    env,
    stdio: ['ignore', 2, 2],
  });
  t.is(await statusOf(child), 0);
});
