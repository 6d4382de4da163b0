import test from 'ava';
import { cpSync, symlinkSync } from 'node:fs';
import { resolve } from 'node:path';
import { attempt } from '../../dist/system/programs.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';

const DB = { name: 'db', vms: 2, guarantee: '200Mbit', hosts: { h1: 1, h2: 1 } };

function files(t, tenants) {
  const file = scratch(t);
  return ['--fabric', file('fabric.json', racksFile([2])), '--tenants', file('tenants.json', { tenants })];
}

test('plan --json gives tenants, trees and weights', async (t) => {
  const { status, stdout } = await qshare(['plan', ...files(t, [DB]), '--json']);
  const { tenants, ports } = JSON.parse(stdout);
  t.is(status, 0);
  t.like(tenants, [
    {
      name: 'db',
      admitted: true,
      hosts: { h1: 1, h2: 1 },
      queue: 'dedicated',
      dscp: 1,
      links: [{ ends: ['h1:eth0', 'tor1:swp1'], reserved: 200e6 }],
    },
  ]);
  t.like(ports[0], {
    port: 'tor1:swp1',
    speed: 1e9,
    queues: [
      { kind: 'system', weight: 5, tenants: [] },
      { kind: 'dedicated', weight: 55, tenants: ['db'] },
      { kind: 'best-effort', weight: 40, floor: 400e6 },
    ],
  });
});

test('plan reads a CSV', async (t) => {
  const csv = scratch(t)('tenants.csv', 'name,vms,guarantee,hosts\ndb,2,200Mbit,h1=1 h2=1\n');
  const args = files(t, [DB]);
  t.deepEqual(await qshare(['plan', ...args.slice(0, 3), csv, '--json']), await qshare(['plan', ...args, '--json']));
});

test('a refused tenant is a result that says what ran out, and takes nothing', async (t) => {
  const wanted = [
    DB,
    { ...DB, name: 'fast', guarantee: '800Mbit' },
    { name: 'big', vms: 19, guarantee: '1Mbit' },
    { name: 'huge', vms: 1e6, guarantee: '1Mbit' },
    { ...DB, name: 'rest', guarantee: '750Mbit' },
  ];
  const { status, stdout } = await qshare(['plan', ...files(t, wanted), '--json']);
  const [, fast, big, huge, rest] = JSON.parse(stdout).tenants;
  t.is(status, 0);
  t.is(fast.reason, 'tenant "fast" needs 800 Mbit/s on tor1:swp1, where 750 Mbit/s is free: 50 Mbit/s short');
  t.is(big.reason, 'tenant "big" needs 19 slots, and the fabric has 18 free: 1 short');
  t.like([huge, rest], [{ admitted: false }, { admitted: true }]);
});

test('bad input exits with 2 and names the file', async (t) => {
  const args = files(t, [{ ...DB, guarantee: 100 }]);
  t.like(await qshare(['plan', ...args]), {
    status: 2,
    stdout: '',
    stderr: `qshare: ${args[3]}:1: tenants[0].guarantee: "100" needs a unit, like 100Mbit\n`,
  });
  t.like(await qshare(['plan', '--fabric', 'nowhere', '--tenants', 'x']), {
    status: 2,
    stderr: 'qshare: nowhere: no such file\n',
  });
  for (const words of [['plan'], ['frobnicate'], ['lab', 'run', ...args, '--', 'true']]) {
    t.is((await qshare(words)).status, 2);
  }
});

test('the examples plan, and need no addon', async (t) => {
  const copy = scratch(t);
  for (const name of ['dist', 'package.json']) cpSync(name, copy(name), { recursive: true });
  symlinkSync(resolve('node_modules'), copy('node_modules'));
  for (const example of ['testbed', 'three-tenants']) {
    const flags = ['fabric', 'tenants'].flatMap((name) => [`--${name}`, `examples/${example}/${name}.yaml`]);
    const { stdout } = await attempt(process.execPath, [copy('dist/bin/qshare.js'), 'plan', ...flags, '--json']);
    t.deepEqual(
      JSON.parse(stdout).tenants.map(({ admitted }) => admitted),
      [true, true, true],
    );
  }
});
