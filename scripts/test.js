// Runs the suites: the usual ones, the --long ones, or those named. Other arguments that start with "--" go to ava.
import { spawn } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { PassThrough } from 'node:stream';
import { stripVTControlCharacters } from 'node:util';
import { statusOf } from '../dist/system/programs.js';
import { runInSandbox } from './sandbox.js';

const guest = (...names) => names.map((name) => `test/guest/${name}.test.js`);
const CONFORMANCE = readdirSync('test/conformance').map((name) => `test/conformance/${name}`);
const FRAMES = 'test/conformance/frames.test.js';
/** These keep several agents busy beside their traffic. */
const [HOSE, LIMITS, SHARES] = ['hose', 'limits', 'shares'].map((name) => `test/conformance/${name}.test.js`);
const MODULE = { datapath: 'kmod', kernelArgs: ['slub_debug=FZP'] };
const long = (name) => [`test/long/${name}.test.js`];

/** A suite with a datapath runs in a sandbox. */
const SUITES = {
  lint: { command: ['npm', 'run', '--silent', 'lint'] },
  kernels: { command: [process.execPath, 'scripts/prepare-guests.js'] },
  unit: { files: ['test/unit'] },
  services: { files: ['test/services'] },
  'conformance-bpf': { files: [...CONFORMANCE, 'test/bpf'], datapath: 'bpf' },
  fabric: { files: ['test/fabric'], datapath: 'bpf' },
  lab: { files: ['test/lab'] },
  'module-6.1': { ...MODULE, files: [FRAMES, ...guest('netlink', 'churn')], kernel: '6.1' },
  'module-6.12': { ...MODULE, files: [FRAMES, ...guest('netlink')], kernel: '6.12' },
  'shares-kmod': { files: [HOSE, SHARES, ...guest('multiqueue')], datapath: 'kmod', slowdown: 2 },
  'limits-kmod': { files: [LIMITS], datapath: 'kmod', slowdown: 3 },
  'conformance-kmod': {
    // The module's other suites have the rest.
    files: [
      ...CONFORMANCE.filter((file) => ![FRAMES, HOSE, LIMITS, SHARES].includes(file)),
      ...guest('uplinks', 'secure-boot'),
    ],
    datapath: 'kmod',
  },
  'bpf-6.1': { files: [FRAMES, ...guest('uplinks', 'datapaths')], datapath: 'bpf', kernel: '6.1' },

  'churn-6.1': { ...MODULE, files: guest('churn'), kernel: '6.1', isLong: true },
  'churn-6.12': { ...MODULE, files: guest('churn'), kernel: '6.12', isLong: true },
  ovs: { files: long('ovs'), datapath: 'kmod' },
  corosync: { files: long('corosync'), datapath: 'bpf' },
  install: { files: long('install') },
  packages: { files: long('packages') },
  fuzz: { files: long('fuzz') },
  soak: {
    files: ['test/unit/protocol.test.js', 'test/services/store.test.js', 'test/services/etcd.test.js'],
    isLong: true,
  },
};

/**
 * Stages run in turn, and a stage's lists side by side. Only a stage's first list may measure traffic, and the others
 * get what CPU it leaves.
 */
const STAGES = {
  usual: [
    [['conformance-bpf', 'fabric', 'lab'], ['kernels', 'unit', 'module-6.12', 'bpf-6.1'], ['lint']],
    [['conformance-kmod']],
    [
      ['shares-kmod', 'limits-kmod'],
      ['module-6.1', 'services'],
    ],
  ],
  long: [[['kernels', 'corosync', 'ovs', 'install', 'churn-6.1', 'churn-6.12', 'packages']], [['soak'], ['fuzz']]],
};

// No test reaches an outside host, and reading these triples the start of each Node.
delete process.env.NODE_EXTRA_CA_CERTS;

const MARKS = { passed: /^ {2}✔ /gm, failed: /^ {2}✘ \[fail\]/gm, skipped: /^ {2}- \[skip\]/gm };

const args = process.argv.slice(2);
const avaFlags = args.filter((arg) => arg.startsWith('--') && arg !== '--long');
const names = args.filter((arg) => !arg.startsWith('--'));
const unknown = names.find((name) => !Object.hasOwn(SUITES, name));
if (unknown) {
  console.error(`there is no suite "${unknown}"; choose from ${Object.keys(SUITES).join(', ')}`);
  process.exit(2);
}

/** A session of its own is scheduled as a group, which has a niceness apart from that of its processes. */
const lowered = (niceness, how) => [
  ...['setpriv', '--pdeathsig', 'KILL', 'sh', '-c'],
  ...[`echo ${niceness} 2>/dev/null >/proc/self/autogroup; exec ${how} "$@"`, 'sh'],
];
const IDLE = lowered(19, 'chrt --idle 0');
/** Beside a guest, which can take every CPU for long enough that others' timeouts expire. */
const NICE = lowered(12, 'nice -n 12');

async function start(name, stdout, launcher) {
  let { files, command, isLong, ...sandbox } = SUITES[name];
  command ??= [process.execPath, 'node_modules/ava/entrypoints/cli.mjs', ...avaFlags, ...files];
  if (isLong) command = ['env', 'QSHARE_LONG=1', ...command];
  if (sandbox.datapath) return runInSandbox({ ...sandbox, command, stdout, say: console.error, launcher });
  const [program, ...words] = [...launcher, ...command];
  const child = spawn(program, words, { stdio: ['ignore', 'pipe', 'inherit'], detached: launcher.length > 0 });
  child.stdout.pipe(stdout);
  return statusOf(child, 'close');
}

const totals = { passed: 0, failed: 0, skipped: 0 };
/** They are printed again at the end, where a log that is cut short still has them. */
const failures = [];

/** A suite that runs aside keeps its output until the stage ends, and returns it. */
async function runSuite(name, launcher) {
  const [suite, isAside] = [SUITES[name], launcher.length > 0];
  const startedMs = Date.now();
  let output = '';
  const write = (text) => {
    output += text;
    if (!isAside) process.stdout.write(text);
  };
  write(`\n── ${name}\n`);
  const status = await start(name, new PassThrough().on('data', write), launcher).catch(
    (error) => (write(`${error.message}\n`), 1),
  );
  const count = (outcome) => stripVTControlCharacters(output).match(MARKS[outcome])?.length ?? 0;
  for (const outcome of Object.keys(totals)) totals[outcome] += count(outcome);
  // A datapath's tests must really have run.
  const broken = status !== 0 || (suite.files && !count('passed')) || (suite.datapath && count('skipped'));
  if (broken && !count('failed')) totals.failed++;
  if (broken)
    failures.push(`\n── ${name} failed\n${output.slice(Math.max(0, output.indexOf('\n  ─\n'))).slice(0, 5000)}`);
  write(`── ${name} ${broken ? 'failed' : 'passed'} in ${Math.round((Date.now() - startedMs) / 1000)} s\n`);
  return isAside ? output : '';
}

async function runList(list, index, [[first]]) {
  const launcher = index === 0 ? [] : SUITES[first].slowdown ? NICE : IDLE;
  let kept = '';
  for (const name of list) kept += await runSuite(name, launcher);
  return kept;
}

for (const stage of names.length ? [[names]] : STAGES[args.includes('--long') ? 'long' : 'usual'])
  process.stdout.write((await Promise.all(stage.map(runList))).join(''));
console.log(`${failures.join('')}\n${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
process.exitCode = totals.failed ? 1 : 0;
