// Runs the test suites: all of them, or those named. Arguments that start with "--" go to ava.
import { spawn } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { stripVTControlCharacters } from 'node:util';
import { statusOf } from '../dist/system/programs.js';
import { runInSandbox } from './sandbox.js';

const guest = (...names) => names.map((name) => `test/guest/${name}.test.js`);
const PACKETS = 'test/conformance/packets.test.js';
const LABS = readdirSync('test/conformance')
  .map((name) => `test/conformance/${name}`)
  .filter((file) => file !== PACKETS);
const MODULE = { files: [PACKETS, ...guest('netlink', 'churn')], datapath: 'kmod', kernelArgs: ['slub_debug=FZP'] };

/** A suite with a datapath runs in a sandbox. */
const SUITES = {
  unit: { files: ['test/unit'] },
  'module-6.1': { ...MODULE, kernel: '6.1' },
  'module-6.12': { ...MODULE, kernel: '6.12' },
  'conformance-kmod': {
    files: [...LABS, ...guest('uplinks', 'secure-boot')],
    datapath: 'kmod',
  },
  'conformance-bpf': { files: ['test/conformance', 'test/bpf'], datapath: 'bpf' },
  'bpf-6.1': { files: [PACKETS, ...guest('uplinks', 'datapaths')], datapath: 'bpf', kernel: '6.1' },
  lab: { files: ['test/lab'] },
};

const MARKS = { passed: /^ {2}✔ /gm, failed: /^ {2}✘ \[fail\]/gm, skipped: /^ {2}- \[skip\]/gm };

const args = process.argv.slice(2);
const avaFlags = args.filter((arg) => arg.startsWith('--'));
const names = args.filter((arg) => !arg.startsWith('--'));
const unknown = names.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) {
  console.error(`there is no suite "${unknown}"; choose from ${Object.keys(SUITES).join(', ')}`);
  process.exit(2);
}

async function runSuite({ files, ...sandbox }, stdout) {
  const command = [process.execPath, 'node_modules/ava/entrypoints/cli.mjs', ...avaFlags, ...files];
  if (sandbox.datapath) return runInSandbox({ ...sandbox, command, stdout, say: console.error });
  const ava = spawn(command[0], command.slice(1), { stdio: ['ignore', 'pipe', 'inherit'] });
  ava.stdout.pipe(stdout);
  return statusOf(ava, 'close');
}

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
  const count = (outcome) => stripVTControlCharacters(output).match(MARKS[outcome])?.length ?? 0;
  for (const outcome of Object.keys(totals)) totals[outcome] += count(outcome);
  // The module's tests must really have run.
  const broken = status !== 0 || !count('passed') || (SUITES[name].datapath && count('skipped'));
  if (broken && !count('failed')) totals.failed++;
  console.log(`── ${name} ${broken ? 'failed' : 'passed'} in ${Math.round((Date.now() - started) / 1000)} s`);
}
console.log(`\n${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
process.exitCode = totals.failed ? 1 : 0;
