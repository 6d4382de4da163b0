import test from 'ava';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { slowdownFor } from '../../dist/lab/run.js';
import { CLI_PATH } from '../../dist/system/files.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const TENANTS = { tenants: [{ name: 'db', vms: 2, guarantee: '10Mbit', hosts: { h1: 1, h2: 1 } }] };

function labArgs(file, ...command) {
  const files = ['--fabric', file('fabric.json', racksFile([2])), '--tenants', file('tenants.json', TENANTS)];
  return ['lab', 'run', ...files, '--', ...command];
}

test('a command gets its words, input, files and allocator, and gives back its output and status', async (t) => {
  const file = scratch(t);
  const script = 'cat - "$1"; echo "$3"; qshare status --json >"$2"; cp "$QSHARE_LAB" "$2.lab"; id -u >&2; exit 7';
  const args = labArgs(file, 'sh', '-c', script, 'sh', file('in', 'file\n'), file('out'), '$(a b)');
  const { status, stdout, stderr } = await qshare(args, { input: 'input\n' });
  t.deepEqual([status, stdout], [7, 'input\nfile\n$(a b)\n']);
  t.regex(stderr, /^qshare: ready\n0$/m);
  t.like(JSON.parse(readFileSync(file('out'))), { tenants: [{ name: 'db', queue: 'dedicated', enforced: true }] });
  t.like(JSON.parse(readFileSync(file('out.lab'))), { vms: [{ tenant: 'db', host: 'h1' }, { host: 'h2' }] });
});

function processesWith(variable) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return readFileSync(`/proc/${pid}/environ`, 'utf8').includes(variable);
    } catch {
      return false;
    }
  });
}

const labNamespaces = () => (existsSync('/run/netns') ? readdirSync('/run/netns') : []);

for (const [signal, moment] of [
  ['SIGINT', 'starting the allocator'],
  ['SIGKILL', 'qshare: ready'],
]) {
  test(`${signal} at "${moment}" leaves no namespace or process`, async (t) => {
    const before = labNamespaces();
    const mark = `${process.pid}-${signal}`;
    const args = labArgs(scratch(t), 'sh', '-c', 'setsid sleep 300 & sleep 300');
    const lab = spawn(process.execPath, [CLI_PATH, ...args], { env: { ...process.env, LAB_TEST: mark } });
    const exited = once(lab, 'exit');
    let log = '';
    lab.stderr.on('data', (text) => (log += text));
    await until(moment, () => log.includes(moment), 300_000);
    t.true(processesWith(`LAB_TEST=${mark}`).length > 1);
    lab.kill(signal);
    t.deepEqual(await exited, signal === 'SIGINT' ? [130, null] : [null, signal]);
    await until('its processes are gone', () => !processesWith(`LAB_TEST=${mark}`).length);
    t.deepEqual(labNamespaces(), before);
  });
}

for (const driver of ['fifo', 'static', 'linux']) {
  test(`--buffer is what a port of a ${driver} switch can queue, and a host's cable has the link's speed`, async (t) => {
    const file = scratch(t);
    const tc = 'tc -n "${QSHARE_RUN_DIR##*/}-switch-tor1"';
    const script = `${tc} -j qdisc show; ${tc} filter show dev swp1 parent 5153:`;
    const files = [
      '--fabric',
      file('f.json', racksFile([2], { device: { driver } })),
      '--tenants',
      file('t.json', TENANTS),
    ];
    const { status, stdout, stderr } = await qshare([
      'lab',
      'run',
      ...files,
      '--buffer',
      '1MB',
      '--',
      'sh',
      '-c',
      script,
    ]);
    t.is(status, 0, stderr);
    const listing = JSON.parse(stdout.split('\n')[0]);
    // A queue that was lent and returned stays, with no filter that leads to it.
    const isUsed = ({ parent }) => driver === 'fifo' || stdout.includes(`flowid ${parent} `);
    const queues = listing.filter((qdisc) => qdisc.kind === 'bfifo' && qdisc.dev === 'swp1' && isUsed(qdisc));
    const bytes = queues.reduce((sum, { options }) => sum + options.limit, 0);
    t.true(bytes > 0.99e6 && bytes <= 1e6, `${bytes} bytes`);
    const cables = listing.filter(({ kind }) => kind === 'tbf');
    t.deepEqual(
      cables.map(({ options }) => 8 * options.rate),
      [1.05e9, 1.05e9],
    );
  });
}

test('a --buffer that is no size, or is too small, is refused before anything is built', async (t) => {
  for (const [size, cause] of Object.entries({
    '25ms': /is not a size/,
    '1Mb': /bits or bytes/,
    '1kB': /outside the range/,
  })) {
    const { status, stderr } = await qshare(labArgs(scratch(t), 'true').toSpliced(2, 0, '--buffer', size));
    t.is(status, 2);
    t.regex(stderr, cause);
  }
});

test("the guest's clock is slowed for the fastest link, up to 25 Gbit/s", (t) => {
  t.deepEqual([10e6, 100e6, 1e9, 10e9, 25e9, 100e9].map(slowdownFor), [1, 2, 4, 40, 100, 100]);
});
