// npm run bench -- NAME [flags]
//
// A benchmark is bench/NAME.js. `about` has its title, its method and its usual number of runs. Its default export
// measures, `describe` words the result in Markdown, and `plots` may draw it. One that exports `sandbox` builds networks,
// and is started again inside a sandbox with those options. `check` may refuse the flags before that. With --keep, the
// result goes into docs/figures.md.
import { mkdir, readdir, writeFile } from 'node:fs/promises';
import { release } from 'node:os';
import { inSandbox, runInSandbox } from '../scripts/sandbox.js';
import { keep, prepareToKeep, writePage } from './support/figures.js';
import { FLAGS, readOptions } from './support/options.js';

const say = (message) => console.error(`bench: ${message}`);
const names = (await readdir(import.meta.dirname)).flatMap((file) => /^(?!main)(.*)\.js$/.exec(file)?.[1] ?? []);

async function prepare() {
  try {
    const options = readOptions([...names, 'figures']);
    const benchmark = options.name === 'figures' ? undefined : await import(`./${options.name}.js`);
    benchmark?.check?.(options);
    if (options.keep && !inSandbox()) options.commit = await prepareToKeep();
    return { options, benchmark };
  } catch (error) {
    say(`${error.message}\nusage: npm run bench -- ${names.join('|')}|figures ${FLAGS}`);
    return process.exit(2);
  }
}

async function measure(benchmark, options, stem) {
  const result = { ...(await benchmark.default({ ...options, say })), kernel: release() };
  await mkdir('results', { recursive: true });
  await writeFile(`results/${stem}.json`, JSON.stringify(result, undefined, 2));
  for (const [plot, svg] of Object.entries((await benchmark.plots?.(result)) ?? {}))
    await writeFile(`results/${stem}-${plot}.svg`, svg);
  say(`wrote results/${stem}*`);
  console.log(options.json ? JSON.stringify(result, undefined, 2) : benchmark.describe(result));
}

const { options, benchmark } = await prepare();
if (benchmark) {
  const { sandbox } = benchmark;
  const datapath = sandbox?.datapath ?? options.datapath ?? 'bpf';
  const stem = `${options.name}${sandbox ? `-${datapath}` : ''}${options.small ? '-small' : ''}`;
  if (sandbox && !inSandbox()) {
    const command = [process.execPath, ...process.argv.slice(1)];
    const status = await runInSandbox({ ...sandbox, datapath, command, stdout: process.stdout, say });
    if (status) process.exit(status);
  } else await measure(benchmark, { ...options, datapath, runs: options.runs ?? benchmark.about.runs }, stem);
  if (options.keep && !inSandbox()) await keep(benchmark, stem, { ...options, datapath: sandbox && datapath });
} else await writePage();
