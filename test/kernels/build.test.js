import test from 'ava';
import { readFileSync } from 'node:fs';
import { cp } from 'node:fs/promises';
import { fetchKernel } from '../../dist/lab/guest/kernel.js';
import { cachedModule, makeModule } from '../../dist/lab/guest/module.js';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

const objectsIn = (text) => text.match(/[\w/]+\.o\b/g).filter((name) => name !== 'qshare.o');

/** Pairs of an object file and another that it calls. */
async function callsIn(folder, objects) {
  const listing = await run('nm', ['--print-file-name', '--extern-only', ...objects], { cwd: folder });
  const symbols = [...listing.matchAll(/^(\S+\.o):\S* +(\w) (qs_\w+)$/gm)];
  const homes = new Map(symbols.filter(([, , kind]) => kind !== 'U').map(([, object, , name]) => [name, object]));
  return symbols.filter(([, , kind]) => kind === 'U').map(([, object, , name]) => [object, homes.get(name)]);
}

for (const series of ['6.1', '6.12']) {
  test(`the module builds for Linux ${series} with no word from W=1 or sparse, and its calls go one way`, async (t) => {
    const folder = scratch(t)('kmod');
    const kernel = await fetchKernel(series, console.error);
    const { status, stderr } = await makeModule(kernel, folder, ['W=1', 'C=1']);
    t.deepEqual({ status, stderr }, { status: 0, stderr: '' });
    // The warnings change no code, so the guests need not build it again.
    await cachedModule(kernel, (draft) => cp(folder, draft, { recursive: true }));

    const [packetPath, controlPath] = readFileSync('kmod/Kbuild', 'utf8').split('# The control path').map(objectsIn);
    const calls = await callsIn(folder, [...packetPath, ...controlPath]);
    t.true(calls.length > 20);
    t.deepEqual(
      calls.filter(([from, to]) => packetPath.includes(from) && controlPath.includes(to)),
      [],
    );
    t.like(await attempt('tsort', [], { input: calls.flat().join('\n') }), { status: 0, stderr: '' });
  });
}
