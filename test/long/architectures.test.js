// The module, for the kernels that the usual tests do not boot.
import test from 'ava';
import { privateApt } from '../../dist/lab/guest/apt.js';
import { cached } from '../../dist/lab/guest/cache.js';
import { fetchKernel, NEWEST_KERNEL } from '../../dist/lab/guest/kernel.js';
import { makeModule } from '../../dist/lab/guest/module.js';
import { run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

/** The headers for arm64, beside the half that every architecture shares, and the build tools for this machine. */
async function arm64Kernel() {
  const release = (await fetchKernel('6.12', console.error)).release.replace(/amd64$/, 'arm64');
  const root = await cached(`headers-${release}`, async (folder) => {
    const apt = await privateApt(`${folder}/downloads`, 'arm64');
    const headers = `linux-headers-${release}:arm64`;
    const shared = await apt.dependencies(headers, /linux-kbuild-[^\s,]+|linux-[^\s,]+-common/g);
    await apt.unpack([headers, ...shared], folder);
  });
  return { root, release };
}

test('the module builds for arm64 with no word from W=1', async (t) => {
  t.timeout(10 * 60_000);
  const folder = scratch(t)('kmod');
  const cross = ['ARCH=arm64', 'CROSS_COMPILE=aarch64-linux-gnu-', 'W=1'];
  t.like(await makeModule(await arm64Kernel(), folder, cross), { status: 0, stderr: '' });
  t.regex(await run('readelf', ['--file-header', `${folder}/qshare.ko`]), /AArch64/);
});

test("the module builds for Debian's newest Linux with no word from W=1", async (t) => {
  t.timeout(20 * 60_000);
  const kernel = await fetchKernel(NEWEST_KERNEL, console.error);
  t.log(kernel.release);
  t.like(await makeModule(kernel, scratch(t)('kmod'), ['W=1']), { status: 0, stderr: '' });
});
