// Runs the suites: all of them, or those named. Arguments that start with "--" go to ava.
import { spawn } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { stripVTControlCharacters } from 'node:util';
import { statusOf } from '../dist/system/programs.js';
import { runInSandbox } from './sandbox.js';

const guest = (...names) => names.map((name) => `test/guest/${name}.test.js`);
const CONFORMANCE = readdirSync('test/conformance').map((name) => `test/conformance/${name}`);
const FRAMES = 'test/conformance/frames.test.js';
const MODULE = { files: [FRAMES, ...guest('netlink', 'churn')], datapath: 'kmod', kernelArgs: ['slub_debug=FZP'] };

/** A suite with a datapath runs in a sandbox. */
const SUITES = {
  lint: { command: ['npm', 'run', '--silent', 'lint'] },
  kernels: { command: [process.execPath, 'scripts/prepare-guests.js'] },
  unit: { files: ['test/unit'] },
  'conformance-bpf': { files: [...CONFORMANCE, 'test/bpf'], datapath: 'bpf' },
  lab: { files: ['test/lab'] },
  'module-6.1': { ...MODULE, kernel: '6.1' },
  'module-6.12': { ...MODULE, kernel: '6.12' },
  'conformance-kmod': {
    // The module's own suites have the frames.
    files: [...CONFORMANCE.filter((file) => file !== FRAMES), ...guest('uplinks', 'secure-boot')],
    datapath: 'kmod',
  },
  'bpf-6.1': { files: [FRAMES, ...guest('uplinks', 'datapaths')], datapath: 'bpf', kernel: '6.1' },
};

/** Stages run in turn, and a stage's lists side by side. Only one list at a time measures traffic. */
const STAGES = [
  [
    ['conformance-bpf', 'lab'],
    ['lint', 'kernels', 'unit'],
  ],
  [['conformance-kmod', 'module-6.1', 'module-6.12', 'bpf-6.1']],
];

const MARKS = { passed: /^ {2}✔ /gm, failed: /^ {2}✘ \[fail\]/gm, skipped: /^ {2}- \[skip\]/gm };

const args = process.argv.slice(2);
const avaFlags = args.filter((arg) => arg.startsWith('--'));
const names = args.filter((arg) => !arg.startsWith('--'));
const unknown = names.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) {
  console.error(`there is no suite "${unknown}"; choose from ${Object.keys(SUITES).join(', ')}`);
  process.exit(2);
}

async function start({ files, command, ...sandbox }, stdout, isAside) {
  command ??= [process.execPath, 'node_modules/ava/entrypoints/cli.mjs', ...avaFlags, ...files];
  if (sandbox.datapath) return runInSandbox({ ...sandbox, command, stdout, say: console.error });
  const [program, ...words] = [...(isAside ? ['nice', '-n', '19'] : []), ...command];
  const child = spawn(program, words, { stdio: ['ignore', 'pipe', 'inherit'] });
  child.stdout.pipe(stdout);
  return statusOf(child, 'close');
}

const totals = { passed: 0, failed: 0, skipped: 0 };

/** A suite that runs aside keeps its output until the stage ends, and returns it. */
async function runSuite(name, isAside) {
  const suite = SUITES[name];
  const startedMs = Date.now();
  let output = '';
  const write = (text) => {
    output += text;
    if (!isAside) process.stdout.write(text);
  };
  write(`\n── ${name}\n`);
  const status = await start(suite, new PassThrough().on('data', write), isAside).catch(
    (error) => (write(`${error.message}\n`), 1),
  );
  const count = (outcome) => stripVTControlCharacters(output).match(MARKS[outcome])?.length ?? 0;
  for (const outcome of Object.keys(totals)) totals[outcome] += count(outcome);
  // A datapath's tests must really have run.
  const broken = status !== 0 || (suite.files && !count('passed')) || (suite.datapath && count('skipped'));
  if (broken && !count('failed')) totals.failed++;
  write(`── ${name} ${broken ? 'failed' : 'passed'} in ${Math.round((Date.now() - startedMs) / 1000)} s\n`);
  return isAside ? output : '';
}

async function runList(list, index) {
  let kept = '';
  for (const name of list) kept += await runSuite(name, index > 0);
  return kept;
}

for (const stage of names.length ? [[names]] : STAGES)
  process.stdout.write((await Promise.all(stage.map(runList))).join(''));
console.log(`\n${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
process.exitCode = totals.failed ? 1 : 0;
