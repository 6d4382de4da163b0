// The package qshare-dkms, with the real DKMS and the real kernel packages of each Debian, in a copy of a root.
import test from 'ava';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { cached } from '../../dist/lab/guest/cache.js';
import { bootstrapDebian, inRoot } from '../../dist/lab/guest/debian.js';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

const PACKAGES = ['dkms', 'gcc', 'tiny-initramfs', 'linux-image-cloud-amd64', 'linux-headers-cloud-amd64'];
const INSTALL = 'dpkg --install qshare-dkms_*.deb';
/** What dpkg runs as the last step of installing a kernel, and its headers. */
const CONFIGURE_KERNEL = `for script in /var/lib/dpkg/info/linux-{image,headers}-[0-9]*-amd64.postinst; do
  DPKG_MAINTSCRIPT_NAME=postinst $script configure
done`;
const REMOVE_KERNEL = 'run-parts --arg="$(ls /lib/modules)" /etc/kernel/prerm.d';
/** With an error in it the module does not compile, as when a new kernel has changed what it calls. */
const HEADER = '/usr/src/linux-headers-*-common/include/net/pkt_sched.h';
const MODULES = 'find /lib/modules/ -name "qshare.ko*" | wc -l';

const debs = mkdtempSync(`${tmpdir()}/qshare-packages-`);
test.before(async (t) => {
  t.timeout(30 * 60_000);
  await run(process.execPath, ['scripts/package.js', debs, '--debian', '13']);
});
test.after.always(() => rmSync(debs, { recursive: true }));

for (const [release, suite] of Object.entries({ 12: 'bookworm', 13: 'trixie' })) {
  test(`on Debian ${release}, a module that does not build stops no upgrade, and one that does is installed`, async (t) => {
    t.timeout(30 * 60_000);
    const root = scratch(t)('root');
    const pristine = await cached(`debian-${release}-dkms-1`, (folder) => bootstrapDebian(folder, PACKAGES, suite));
    await run('cp', ['-a', pristine, root]);
    async function sh(script) {
      const { status, stdout, stderr } = await attempt(...inRoot(root, debs, 'bash', '-ec', script));
      t.is(status, 0, `${script}\n${stdout}${stderr}`);
      return stdout + stderr;
    }

    await sh(`sed -i '1i #error' ${HEADER}`);
    for (const step of [INSTALL, CONFIGURE_KERNEL]) t.regex(await sh(step), /the agent will use eBPF/);
    t.deepEqual([await sh('dpkg --audit'), await sh(MODULES)], ['', '0\n']);

    await sh(`sed -i 1d ${HEADER}`);
    t.notRegex(await sh(CONFIGURE_KERNEL), /eBPF/);
    t.is(await sh(MODULES), '1\n');
    await sh(REMOVE_KERNEL);
    t.is(await sh(MODULES), '0\n');
    await sh(INSTALL);
    t.regex(await sh('dkms status'), /^qshare\/.*: installed$/m);

    await sh('dpkg --remove qshare-dkms');
    t.notRegex(await sh(CONFIGURE_KERNEL), /qshare/);
    t.deepEqual([await sh('dkms status'), await sh(MODULES)], ['', '0\n']);
  });
}
