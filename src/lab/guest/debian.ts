/** Whole Debian roots in a folder, for what the machine's own Debian is too old for. They need root and mmdebstrap. */
import { existsSync } from 'node:fs';
import { isRoot } from '../../system/files.js';
import { run } from '../../system/programs.js';
import { isInstalled } from '../programs.js';

/** Debian 13. */
export const STABLE = 'trixie';
const KEYRING = '/usr/share/keyrings/debian-archive-keyring.gpg';

/** The mirror that this machine uses, and its own suite. */
async function ownSource(): Promise<{ mirror: string; suite: string }> {
  const format = '$(LABEL) $(REPO_URI) $(RELEASE)';
  const targets = await run('apt-get', ['indextargets', '--format', format]);
  const [, mirror = 'http://deb.debian.org/debian', suite = STABLE] = /^Debian (\S+) ([a-z]+)$/m.exec(targets) ?? [];
  return { mirror, suite };
}

/** A package may be named as "name/trixie-backports". No package's service is started. */
export async function bootstrapDebian(root: string, packages: string[], chosenSuite?: string): Promise<void> {
  if (!isRoot() || !isInstalled('mmdebstrap') || !existsSync(KEYRING))
    throw new Error('a Debian root needs root, and the packages mmdebstrap and debian-archive-keyring');
  const own = await ownSource();
  const suite = chosenSuite ?? own.suite;
  const suites = new Set([suite, ...packages.flatMap((name) => name.split('/').slice(1))]);
  const proxies = (await run('apt-config', ['dump'])).split('\n').filter((line) => /^Acquire::https?::/.test(line));
  await run('mmdebstrap', [
    '--variant=apt',
    '--hook-dir=/usr/share/mmdebstrap/hooks/merged-usr',
    `--include=${packages.join()}`,
    ...proxies.map((line) => `--aptopt=${line}`),
    '--dpkgopt=force-unsafe-io',
    '--dpkgopt=path-exclude=/usr/share/man/*',
    suite,
    root,
    ...[...suites].map((name) => `deb [signed-by=${KEYRING}] ${own.mirror} ${name} main`),
  ]);
}

const ENTER = `root=$1 work=$2; shift 2
mount -t proc proc "$root/proc" && mount --rbind /dev "$root/dev" && mount --bind "$work" "$root/mnt" &&
  exec chroot "$root" env --chdir=/mnt LC_ALL=C.UTF-8 TMPDIR=/tmp "$@"`;

/** A command that runs in `root`, with `folder` as /mnt and as its working folder. The mounts end with it. */
export function inRoot(root: string, folder: string, ...command: string[]): [program: string, args: string[]] {
  return ['unshare', ['--mount', 'sh', '-c', ENTER, 'sh', root, folder, ...command]];
}
