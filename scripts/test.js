// Runs the suites: the usual ones, the --long ones, or those named. Other arguments that start with "--" go to ava.
import { spawn } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { PassThrough } from 'node:stream';
import { stripVTControlCharacters } from 'node:util';
import { statusOf } from '../dist/system/programs.js';
import { firstRelease, lastRelease } from '../test/support/release.js';
import { failing, planted } from '../test/support/variants.js';
import { hostRoot, openstackRoot } from './roots.js';
import { runInSandbox } from './sandbox.js';

const filesIn =
  (folder) =>
  (...names) =>
    names.map((name) => `test/${folder}/${name}.test.js`);
const [bpf, conformance, debug, fabric, guest] = ['bpf', 'conformance', 'debug', 'fabric', 'guest'].map(filesIn);
const [kernels, long, services, unit] = ['kernels', 'long', 'services', 'unit'].map(filesIn);
const allBut =
  (folder) =>
  (...lists) =>
    readdirSync(`test/${folder}`)
      .map((name) => `test/${folder}/${name}`)
      .filter((file) => file.endsWith('.test.js') && !lists.flat().includes(file));
const [bpfBut, conformanceBut, kernelsBut, unitBut] = ['bpf', 'conformance', 'kernels', 'unit'].map(allBut);
/** Each takes more than a few seconds, because it starts many processes or plays many random cases. */
const SLOW_UNIT = [
  ...unit('allocator', 'apply', 'auto', 'c', 'domains', 'health', 'import', 'input', 'interface', 'kinds', 'limits'),
  ...unit('maintenance', 'neutron', 'paths', 'showing', 'exact', 'mode-schedules', 'protocol', 'tags'),
];
/** These send single frames, and so pass however slow the machine is. */
const FRAMES = conformance('frames', 'kinds', 'observe');
const SHARES = conformance('delay', 'hose', 'limits', 'open', 'shares', 'excess', 'following', 'lanes');
const RATE_THREAD = bpf('rate-control');
const LEVELS = fabric('levels', 'verify', 'flooded');
const MODULE = { datapath: 'kmod', kernelArgs: ['slub_debug=FZP'] };
const MODULE_TRAFFIC = { datapath: 'kmod', slowdown: 1.5 };
const DEBUG = { datapath: 'kmod', kernel: 'debug', memoryMb: 4096, isLong: true };

/** A suite with a datapath runs in a sandbox. One that `isLong` has the slow cases of its files too. */
const SUITES = {
  lint: { command: ['npm', 'run', '--silent', 'lint'] },
  kernels: { command: [process.execPath, 'scripts/fetch-kernels.js'] },
  'module-build': { files: kernels('build') },
  boot: { files: kernelsBut(kernels('build')) },
  quick: { files: ['--concurrency=2', ...unitBut(SLOW_UNIT)] },
  unit: { files: ['--concurrency=2', 'test/unit'] },
  services: { files: ['test/services'] },
  'conformance-bpf': { files: [...conformanceBut(SHARES), ...bpfBut(RATE_THREAD)], datapath: 'bpf' },
  fabric: { files: fabric('failures', 'modes', 'names', 'observing', 'proxmox', 'status'), datapath: 'bpf' },
  'module-6.1': {
    ...MODULE,
    files: [...conformance('frames', 'observe'), ...guest('netlink', 'churn', 'queues', 'rates')],
    kernel: '6.1',
  },
  'module-6.12': { ...MODULE, files: conformance('kinds'), kernel: '6.12' },
  'bpf-6.1': { files: conformance('kinds'), datapath: 'bpf', kernel: '6.1' },
  'routes-bpf': { files: fabric('uplinks', 'frr'), datapath: 'bpf' },
  'shares-bpf': { files: [...SHARES, ...RATE_THREAD, ...fabric('trees', 'restarts')], datapath: 'bpf' },
  'levels-bpf': { files: LEVELS, datapath: 'bpf' },
  'fail-open-bpf': { files: fabric('fail-open'), datapath: 'bpf' },
  lab: { files: ['test/lab', 'bench/support/figures.test.js'] },
  'shares-kmod': {
    ...MODULE_TRAFFIC,
    files: [...conformance('delay', 'limits', 'open', 'excess'), ...guest('pushback', 'multiqueue')],
  },

  'conformance-kmod': {
    ...MODULE_TRAFFIC,
    files: [...conformanceBut(FRAMES), ...guest('multiqueue', 'pushback', 'uplinks', 'rtnl')],
    isLong: true,
  },
  'links-kmod': { ...MODULE_TRAFFIC, files: [...guest('bonds'), ...fabric('uplinks', 'frr')], isLong: true },
  'links-bpf': {
    files: [...conformance('lanes'), ...guest('pushback', 'bonds', 'rtnl')],
    datapath: 'bpf',
    kernel: '6.1',
    slowdown: 1.5,
  },
  'links-6.12': { ...MODULE_TRAFFIC, files: guest('big-tcp', 'multiqueue'), kernel: '6.12', isLong: true },
  'all-levels-bpf': { files: [...LEVELS, ...long('monitor')], datapath: 'bpf', isLong: true },
  'levels-kmod': {
    ...MODULE_TRAFFIC,
    slowdown: 3.5,
    files: [...fabric('levels', 'verify'), ...guest('switchdev')],
    isLong: true,
  },
  'fail-open-kmod': { ...MODULE_TRAFFIC, slowdown: 3.5, files: fabric('fail-open') },
  'modes-kmod': { ...MODULE_TRAFFIC, files: fabric('modes') },
  'agent-kmod': { datapath: 'kmod', files: [...conformance('agent-modes', 'agent-faults'), ...guest('layouts')] },
  joining: { files: fabric('joining'), datapath: 'bpf' },
  revision: { files: guest('revision') },
  identity: { files: guest('identity', 'secure-boot'), datapath: 'kmod' },
  'long-bpf': { files: ['test/bpf', ...fabric('frr'), ...long('corosync')], datapath: 'bpf', isLong: true },
  'long-bpf-6.1': {
    files: [...conformance('frames'), ...guest('uplinks', 'datapaths', 'identity')],
    datapath: 'bpf',
    kernel: '6.1',
  },
  'churn-6.1': { ...MODULE, files: [...conformance('kinds'), ...guest('churn')], kernel: '6.1', isLong: true },
  'churn-6.12': {
    ...MODULE,
    files: [...conformance('frames'), ...guest('netlink', 'churn')],
    kernel: '6.12',
    isLong: true,
  },
  debug: { ...DEBUG, files: [...FRAMES, ...guest('netlink', 'queues', 'rates')], slowdown: 1, exactSlowdown: 3 },
  'debug-churn': { ...DEBUG, files: guest('churn') },
  'debug-allocations': { ...DEBUG, files: debug('allocations'), variant: failing },
  'debug-planted': { ...DEBUG, files: debug('planted'), variant: planted },
  upgrade: { files: long('upgrade'), datapath: 'bpf', roots: [firstRelease, lastRelease] },
  dkms: { files: long('dkms') },
  'large-tenant': { files: long('large-tenant') },
  hour: { files: long('soak'), datapath: 'bpf' },
  ovs: { ...MODULE_TRAFFIC, files: long('ovs') },
  ovn: { ...MODULE_TRAFFIC, files: long('ovn') },
  openstack: { files: long('openstack'), datapath: 'bpf', roots: [openstackRoot] },
  libvirt: { ...MODULE_TRAFFIC, files: long('libvirt'), roots: [hostRoot] },
  'proxmox-kmod': { ...MODULE_TRAFFIC, files: fabric('proxmox') },
  'proxmox-bpf-6.12': { files: fabric('proxmox'), datapath: 'bpf', kernel: '6.12', slowdown: 1.5 },
  architectures: { files: long('architectures') },
  'module-newest': { ...MODULE, files: [...FRAMES, ...guest('netlink', 'churn', 'queues', 'rates')], kernel: 'newest' },
  'shares-newest': {
    ...MODULE_TRAFFIC,
    files: conformance('limits', 'shares', 'following'),
    kernel: 'newest',
    isLong: true,
  },
  'clean-debian': { files: long('clean-debian') },
  install: { files: long('install') },
  packages: { files: long('packages') },
  fuzz: { files: long('fuzz') },
  soak: {
    files: [...unit('protocol', 'mode-schedules', 'tags', 'roaming'), ...services('store', 'etcd')],
    isLong: true,
  },
};

/**
 * Stages run in turn, and a stage's lists side by side. All but the first list get only the CPU that it leaves. A suite
 * whose shares need a fast link, or an agent that answers at once, has its stage to itself.
 */
const STAGES = {
  usual: [
    [
      ['conformance-bpf', 'fabric', 'routes-bpf', 'fail-open-bpf'],
      ['kernels', 'module-build', 'module-6.1', 'module-6.12', 'bpf-6.1', 'boot'],
      ['unit', 'services'],
      ['lint'],
    ],
    [['shares-bpf', 'levels-bpf', 'lab', 'shares-kmod']],
  ],
  long: [
    [
      [
        'kernels',
        'conformance-kmod',
        'links-kmod',
        'links-bpf',
        'links-6.12',
        'all-levels-bpf',
        'levels-kmod',
        'fail-open-kmod',
        'modes-kmod',
        'agent-kmod',
        'revision',
        'joining',
        'long-bpf',
        'ovs',
        'ovn',
        'openstack',
        'libvirt',
        'proxmox-kmod',
        'proxmox-bpf-6.12',
        'architectures',
        'module-newest',
        'shares-newest',
        'upgrade',
        'dkms',
        'large-tenant',
        'hour',
        'install',
        'packages',
        'clean-debian',
      ],
    ],
    [['identity', 'long-bpf-6.1', 'churn-6.1'], ['churn-6.12']],
    [['debug-planted', 'debug-allocations', 'debug', 'debug-churn']],
    [['soak'], ['fuzz']],
  ],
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

const listed = Object.values(SUITES).flatMap(({ files = [] }) => files);
const unlisted = readdirSync('test', { recursive: true })
  .map((name) => `test/${name}`)
  .filter((file) => file.endsWith('.test.js') && !listed.includes(file) && !listed.includes(dirname(file)));
if (unlisted.length && !names.length) {
  console.error(`no suite has ${unlisted.join(', ')}; add each to one in scripts/test.js`);
  process.exit(2);
}

/** A session of its own is scheduled as a group, which has a niceness apart from that of its processes. */
const IDLE = [
  ...['setpriv', '--pdeathsig', 'KILL', 'sh', '-c'],
  ...['echo 19 2>/dev/null >/proc/self/autogroup; exec chrt --idle 0 "$@"', 'sh'],
];

async function start(name, stdout, launcher) {
  let { files, command, isLong, roots = [], ...sandbox } = SUITES[name];
  // A sandbox has no way out, so they are fetched first.
  for (const fetchRoot of roots) await fetchRoot();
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

async function runList(list, index) {
  const launcher = index === 0 ? [] : IDLE;
  let kept = '';
  for (const name of list) kept += await runSuite(name, launcher);
  return kept;
}

for (const stage of names.length ? [[names]] : STAGES[args.includes('--long') ? 'long' : 'usual'])
  process.stdout.write((await Promise.all(stage.map(runList))).join(''));
console.log(`${failures.join('')}\n${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
process.exitCode = totals.failed ? 1 : 0;
