// docs/figures.md, which is written from the results in bench/figures/ and from nothing else.
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { run } from '../../dist/system/programs.js';

const ROOT = join(import.meta.dirname, '../..');
const KEPT = join(ROOT, 'bench/figures');
export const PAGE = join(ROOT, 'docs/figures.md');

/** In the order of the page. */
const BENCHMARKS = [
  ...[
    'rates',
    'guarantees',
    'open',
    'predictable',
    'unpredictable',
    'sparse',
    'hose',
    'completion',
    'delay',
    'tradeoff',
  ],
  ...['agent', 'packet', 'throughput', 'host', 'cli', 'switches', 'storm', 'startup', 'limits'],
  ...['placement-paper', 'paths', 'placement', 'allocator'],
];
const DATAPATHS = { kmod: 'on the module', bpf: 'on eBPF' };

const machine = () => `${cpus().length} virtual cores (${cpus()[0].model.trim()})`;
const readJson = async (path) => JSON.parse(await readFile(path, 'utf8'));

async function readKept() {
  const files = await readdir(KEPT).catch(() => []);
  return Promise.all(
    files.sort().map(async (file) => ({ stem: file.slice(0, -5), ...(await readJson(join(KEPT, file))) })),
  );
}

/** Figures of two machines cannot be compared, so the page never has both. Resolves with the commit that is measured. */
export async function prepareToKeep() {
  const other = (await readKept()).find((kept) => kept.machine !== machine());
  if (other)
    throw new Error(
      `the figures are from ${other.machine}, and this is ${machine()}; empty bench/figures/ to begin anew`,
    );
  return (await run('git', ['rev-parse', '--short', 'HEAD'])).trim();
}

/** Those that choose what is measured. A benchmark that merges its results states them with each figure. */
function flagsOf({ datapath, runs, seed, only, sizes, small }, merges) {
  const chosen = merges ? {} : { runs, only };
  const flags = { datapath: datapath === 'kmod' && datapath, ...chosen, seed: seed > 1 && seed, sizes, small };
  return Object.entries(flags).flatMap(([name, value]) =>
    value ? `--${name}${value === true ? '' : ` ${value}`}` : [],
  );
}

const rounded = (_, value) => (typeof value === 'number' && value % 1 ? Number(value.toPrecision(6)) : value);

export async function keep(benchmark, stem, options) {
  const { name, datapath, commit } = options;
  const measured = await readJson(`results/${stem}.json`);
  const before = (await readKept()).find((kept) => kept.stem === stem);
  const kept = {
    name,
    datapath,
    ...(!benchmark.merge && { runs: options.runs ?? benchmark.about.runs, commit }),
    machine: machine(),
    command: ['npm run bench --', name, ...flagsOf(options, benchmark.merge)].join(' '),
    result: benchmark.merge?.(before?.result, measured, commit) ?? measured,
  };
  await mkdir(KEPT, { recursive: true });
  await writeFile(join(KEPT, `${stem}.json`), `${JSON.stringify(kept, rounded)}\n`);
  await writePage();
}

const introduction = (machine) => `# Figures

The benchmarks write this page from their stored results in \`bench/figures/\`, each of which names the commit that it measured. [Benchmarks](lab.md#benchmarks) tells how to run them,
and defines the schemes that they compare. Everything ran in network namespaces on one machine${machine ? `, with ${machine}` : ''}. Nothing ran on physical
servers or switches, and the module ran in an emulated guest. Rates are of Ethernet frames at the receivers. Where there are several runs, a
figure is their median, with their range in brackets if they differ.`;

/** The page, and the plots that it shows by their paths. */
export async function render() {
  const all = await readKept();
  const parts = [introduction(all[0]?.machine)];
  const plots = new Map();
  const missing = [];
  for (const name of BENCHMARKS) {
    const benchmark = await import(`../${name}.js`);
    const own = all.filter((kept) => kept.name === name).reverse();
    if (!own.length) missing.push(`\`${name}\``);
    for (const [i, { stem, datapath, runs, command, result }] of own.entries()) {
      const { title, method } = benchmark.about;
      parts.push(
        `## ${[title, DATAPATHS[datapath] ?? []].flat().join(', ')}`,
        `\`${command}\`, on Linux ${result.kernel}${runs ? `: ${runs} run${runs > 1 ? 's' : ''}` : ''}.`,
        i ? 'The method is the same.' : method,
        benchmark.describe(result),
      );
      for (const [plot, svg] of Object.entries((await benchmark.plots?.(result)) ?? {})) {
        plots.set(join(ROOT, `docs/plots/${stem}-${plot}.svg`), svg);
        parts.push(`![${title}: ${plot}](plots/${stem}-${plot}.svg)`);
      }
    }
  }
  if (missing.length) parts.push('## Not measured', `These benchmarks have no stored result: ${missing.join(', ')}.`);
  return { page: await format(parts.join('\n\n'), { ...(await resolveConfig(PAGE)), filepath: PAGE }), plots };
}

export async function writePage() {
  const { page, plots } = await render();
  for (const [path, text] of [[PAGE, page], ...plots]) await writeFile(path, text);
}
