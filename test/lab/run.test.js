import test from 'ava';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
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
