import test from 'ava';
import { readdirSync, readFileSync } from 'node:fs';
import { fetchKernel } from '../../dist/lab/guest/kernel.js';
import { makeModule } from '../../dist/lab/guest/module.js';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

const sourcesIn = (folder) => readdirSync(folder).flatMap((name) => (name.endsWith('.c') ? `${folder}/${name}` : []));

for (const source of sourcesIn('test/core')) {
  test(`${source} passes under ASan and UBSan`, async (t) => {
    const program = scratch(t)('test');
    const flags = ['-O1', '-g', '-Wall', '-Werror', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
    await run('gcc', [...flags, '-o', program, source, ...sourcesIn('kmod/core')]);
    const names = [...readFileSync(source, 'utf8').matchAll(/RUN\((\w+)\)/g)].map(([, name]) => `ok ${name}\n`);
    t.deepEqual(await attempt(program, []), { status: 0, stdout: names.join(''), stderr: '' });
  });
}

for (const series of ['6.1', '6.12']) {
  test(`the module builds for Linux ${series} with no word from W=1 or sparse`, async (t) => {
    const kernel = await fetchKernel(series, console.error);
    const { status, stderr } = await makeModule(kernel, scratch(t)('kmod'), ['W=1', 'C=1']);
    t.deepEqual({ status, stderr }, { status: 0, stderr: '' });
  });
}
