// Runs the test suites: all of them, or those named. Arguments that start with "--" go to ava.
import { spawn } from 'node:child_process';
import { PassThrough } from 'node:stream';
import { stripVTControlCharacters } from 'node:util';
import { runInGuest } from '../dist/lab/guest/boot.js';
import { statusOf } from '../dist/system/programs.js';

const MODULE_TESTS = ['netlink', 'packets', 'churn'].map((name) => `test/guest/${name}.test.js`);
const DEBUG = ['slub_debug=FZP'];

const SUITES = {
  unit: { files: ['test/unit'] },
  'module-6.1': { files: MODULE_TESTS, kernel: '6.1', kernelArgs: DEBUG },
  'module-6.12': { files: MODULE_TESTS, kernel: '6.12', kernelArgs: DEBUG },
  system: { files: ['test/guest', ...MODULE_TESTS.map((file) => `!${file}`)], kernel: '6.1' },
  lab: { files: ['test/lab'] },
};

const args = process.argv.slice(2);
const avaFlags = args.filter((arg) => arg.startsWith('--'));
const names = args.filter((arg) => !arg.startsWith('--'));
const unknown = names.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) {
  console.error(`there is no suite "${unknown}"; choose from ${Object.keys(SUITES).join(', ')}`);
  process.exit(2);
}

async function runSuite({ files, kernel, kernelArgs }, stdout) {
  const command = [process.execPath, 'node_modules/ava/entrypoints/cli.mjs', ...avaFlags, ...files];
  if (kernel) return runInGuest({ command, kernel, kernelArgs, stdout, memoryMb: 3072, say: console.error });
  const ava = spawn(command[0], command.slice(1), { stdio: ['ignore', 'pipe', 'inherit'] });
  ava.stdout.pipe(stdout);
  return statusOf(ava, 'close');
}

await import('../test/support/build-tools.js');
const totals = { passed: 0, failed: 0, skipped: 0 };
for (const name of names.length ? names : Object.keys(SUITES)) {
  console.log(`\n── ${name}`);
  const started = Date.now();
  let output = '';
  const stdout = new PassThrough().on('data', (text) => {
    output += text;
    process.stdout.write(text);
  });
  const status = await runSuite(SUITES[name], stdout);
  const count = (outcome) =>
    Number(new RegExp(`^ +(\\d+) tests? ${outcome}`, 'm').exec(stripVTControlCharacters(output))?.[1] ?? 0);
  for (const outcome of Object.keys(totals)) totals[outcome] += count(outcome);
  // The module's tests must really have run.
  const broken = status !== 0 || !count('passed') || (SUITES[name].kernel && count('skipped'));
  if (broken && !count('failed')) totals.failed++;
  console.log(`── ${name} ${broken ? 'failed' : 'passed'} in ${Math.round((Date.now() - started) / 1000)} s`);
}
console.log(`\n${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
process.exitCode = totals.failed ? 1 : 0;
