import test from 'ava';
import { readdirSync, readFileSync } from 'node:fs';
import { attempt, run } from '../../dist/system/programs.js';
import { scratch } from '../support/cli.js';

const sourcesIn = (folder) => readdirSync(folder).flatMap((name) => (name.endsWith('.c') ? `${folder}/${name}` : []));

for (const source of sourcesIn('test/core')) {
  test(`${source} passes under ASan and UBSan`, async (t) => {
    const program = scratch(t)('test');
    const flags = ['-O1', '-g', '-Wall', '-Werror', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
    await run('gcc', [
      ...flags,
      '-o',
      program,
      source,
      ...sourcesIn(source.includes('/rates') ? 'kmod/core/rates' : 'kmod/core'),
    ]);
    const names = [...readFileSync(source, 'utf8').matchAll(/RUN\((\w+)\)/g)].map(([, name]) => `ok ${name}\n`);
    t.deepEqual(await attempt(program, []), { status: 0, stdout: names.join(''), stderr: '' });
  });
}
