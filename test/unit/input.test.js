// Files and requests that are untidy, large or oddly named, and the advice that a mistake gets.
import test from 'ava';
import { review } from '../../dist/cabling/review.js';
import { InputError } from '../../dist/model/errors.js';
import { parseDurationMs } from '../../dist/model/input/duration.js';
import { parseTimeMs } from '../../dist/model/input/moment.js';
import { parseRate } from '../../dist/model/rate.js';
import { readFabric, readTenantsFile } from '../../dist/system/documents.js';
import { attempt } from '../../dist/system/programs.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { fabricOf, racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([2], { device: { driver: 'none' } });
const DB = { name: 'db', vms: 2, guarantee: 1e6, survivability: 0 };

const readerIn = (t, name) => {
  const file = scratch(t);
  return (text) => readTenantsFile(file(name, text), (tenants) => tenants);
};

/** The forms in which a spreadsheet may save `rows`. */
const sheetsOf = (rows) => {
  const table = (delimiter) => rows.map((row) => row.join(delimiter)).join('\r\n');
  return [
    `sep=;\r\n${table(';')}`,
    `\ufeff"sep=|"\n${table('|')}`,
    `Rack 7, as of March\n\n${table(';')}`,
    `sep=,\nName,Example Ltd,\n,,\n${table(',')}\n,,\n`,
  ];
};

test('tenants are read from under a title, and a column of remarks is named and ignored', async (t) => {
  const rows = [
    ['Name', 'Remarks', 'VMs', 'Guarantee (per VM)'],
    ['db', '"two\nlines"', '2', '1Mbit'],
  ];
  for (const name of ['t.csv', 't.txt']) {
    for (const text of sheetsOf(rows)) {
      const { value, notes } = await readerIn(t, name)(text);
      t.deepEqual(value, [DB], text);
      t.regex(notes.join(), /:\d: ignored the column "Remarks"$/);
    }
  }
  const file = scratch(t);
  const args = ['--fabric', file('f.json', FABRIC), '--tenants', file('t.csv', sheetsOf(rows)[0])];
  t.like(await qshare(['plan', ...args]), {
    status: 0,
    stderr: `qshare: ${args[3]}:2: ignored the column "Remarks"\n`,
  });
  t.deepEqual((await readerIn(t, 't.yaml')('# keys, name, vms\ntenants: []')).value, []);
});

test('a name with an umlaut reads the same in each encoding that a spreadsheet saves', async (t) => {
  const text = 'name;vms;guarantee;description\r\ndb;2;1\u00a0Mbit;Müller\r\n';
  const utf16 = () => Buffer.from(`\ufeff${text}`, 'utf16le');
  for (const bytes of [Buffer.from(text, 'latin1'), text, `\ufeff${text}`, utf16(), utf16().swap16()])
    t.deepEqual((await readerIn(t, 't.csv')(bytes)).value, [{ ...DB, description: 'Müller' }]);
});

test('cables are read from under a title', async (t) => {
  const file = scratch(t);
  const rows = [
    ['Device A', 'Termination A', 'Device B', 'Termination B', 'Speed', 'Remarks'],
    ['h1', 'eth0', 'tor1', 'swp1', '1000.0', 'blue'],
    ['h2', 'eth0', 'tor1', 'swp2', '1.0E+03', ''],
  ];
  for (const text of sheetsOf(rows)) {
    const { stdout, stderr } = await qshare(['fabric', 'import', '--json', file('cables.csv', text)]);
    t.deepEqual(JSON.parse(stdout || '{}').links, FABRIC.links, stderr);
  }
});

test('an imported link whose speed nobody gave is marked as a guess', async (t) => {
  const csv = 'Device A,Termination A,Device B,Termination B,Speed\nh1,eth0,tor1,swp1,1000\nh2,eth0,tor1,swp2,\n';
  const file = scratch(t);
  const guesses = async (...flags) => {
    const { stdout } = await qshare(['fabric', 'import', file('cables.csv', csv), ...flags]);
    return (await readFabric(file('fabric.yaml', stdout))).links.map(({ isGuess }) => isGuess);
  };
  t.deepEqual(await guesses(), [false, true]);
  t.deepEqual(await guesses('--speed', '25Gbit'), [false, false]);
});

test('a CSV that could be misread is refused, at its true line', async (t) => {
  const read = readerIn(t, 't.csv');
  for (const [text, message] of [
    ['name,vms,guarantee,note\na,1,1M,"5 inch\nb,1,1M,\n', /:2: a cell starts with a quote/],
    ['name,vms,guarantee,note\na,1,1M,"two\nlines"\nb,1,fast,\n', /:4: guarantee: "fast"/],
    ['name,vms,guarantee,Outisde\na,1,1M,1M\n', /:1: unknown column "Outisde"; write outside/],
    ['name,vms,rate\na,1,1M\n', /:2: guarantee: is missing; ignored the column "rate"/],
    ['name;vms;guarantee\na;1;1.500 Mbit\n', /:2: "1.500 Mbit" may have thousands or decimals/],
    ['name,vms,guarantee\na,2.000,1M\n', /:2: vms: must be a whole number .* not "2.000"/],
    ['name,vms,guarantee,hosts\na,1,1M,h1=1 h1=1\n', /:2: "h1" appears twice/],
    ['name,vms,guarantee,hosts\na,1,1M,h1=1 __proto__=1\n', /:2: "__proto__=1" is not a name/],
    ['a,1,1M\nname,vms,guarantee\nz,1,1M\n', /:1: this row is above the headings/],
    ['name,vms,guarantee\na,1,1M\n\nname,vms,guarantee,limit\n', /:4: "limit" is in a column that has no/],
    ['a,1,1M\n', /:1: has no row of headings/],
  ]) {
    await t.throwsAsync(read(text), { instanceOf: InputError, message }, text);
  }
});

test('null leaves a key out, a number may have an exponent, and a bracket may close under its key', async (t) => {
  const text = `tenants: [
  &db {name: db, vms: 2, guarantee: 1M, description: null, limit: 5M, survivability: 5E-01},
  {<<: *db, name: null, limit: ~, description: "null"},
]`;
  t.deepEqual((await readerIn(t, 't.yaml')(text)).value, [
    { ...DB, limit: 5e6, survivability: 0.5 },
    { ...DB, name: 'null', description: 'null', survivability: 0.5 },
  ]);
});

const HEADINGS = 'name,vms,guarantee,hosts\n';
const filled = (start, unit, end = '') => start + unit.repeat(8e6 / unit.length) + end;
const repeated = (count, line) => Array.from({ length: count }, (_, i) => line(i)).join('');

/** The time is counted in starts of bare Node, which slows with the machine. Two seconds are a hundred at 20 ms each. */
const MEASURE = `
const start = process.cpuUsage();
const { readTenantsFile } = await import(${JSON.stringify(import.meta.resolve('../../dist/system/documents.js'))});
const outcome = await readTenantsFile(process.argv[1], ({ length }) => length).then(({ value }) => value, ({ message }) => message);
const total = ({ user, system }) => user + system;
console.log(JSON.stringify({ outcome, starts: total(process.cpuUsage(start)) / total(start), kB: process.resourceUsage().maxRSS }));`;

for (const [name, textOf, outcome] of [
  ['spaces in a rate.csv', () => filled(`${HEADINGS}a,1,1`, ' ', '!'), /is not a rate/],
  ['spaces among hosts.csv', () => filled(`${HEADINGS}a,1,1M,h1=1`, ' ', 'h2=1'), /^1$/],
  ['short rows.csv', () => filled(HEADINGS, 'a,1,10M\n'), /more than 50000 rows/],
  ['one long row.csv', () => filled(HEADINGS, ',', 'x'), /more than 1000000 values/],
  ['a flat list.yaml', () => filled('tenants:\n', '- aaaaaaa\n'), /more than 50000 items/],
  ['a list on one line.yaml', () => filled('tenants: [', 'a,', ']'), /more than 1000000 values/],
  ['faults in every tenant.yaml', () => `tenants:\n${'- {}\n'.repeat(50_000)}`, /:2: tenants\[0\].name: is missing/],
  [
    'long descriptions.yaml',
    () =>
      `tenants:\n${repeated(20_000, (i) => `- {name: t${i}, vms: 2, guarantee: 1M, description: ${'x'.repeat(200)}}\n`)}`,
    /^20000$/,
  ],
]) {
  test.serial(`a large file is read or refused quickly, and in 500 MB: ${name}`, async (t) => {
    const args = ['--input-type=module', '-e', MEASURE, scratch(t)(name, textOf())];
    const result = JSON.parse((await attempt(process.execPath, args, { env: {} })).stdout);
    t.regex(String(result.outcome), outcome);
    t.true(result.starts < 100 && result.kB < 500_000, JSON.stringify(result));
  });
}

test('a request that is deep, long or large gets a status that says so', async (t) => {
  const { api } = await startAllocator(t, FABRIC);
  const many = Object.fromEntries(Array.from({ length: 50_000 }, (_, i) => [`v${i}`, { a: 1 }]));
  for (const [line, body, status, message] of [
    ['POST tenants', `{"name":"a","guarantee":"1M","vms":${'['.repeat(1e5)}${']'.repeat(1e5)}}`, 400, /nested more/],
    ['POST tenants', { ...DB, guarantee: `1${' '.repeat(9e5)}!` }, 400, /is not a rate/],
    ['POST tenants', { ...DB, aliases: Array(4e5).fill(1) }, 400, /more than 50000 items/],
    ['PATCH tenants/db', { vmGuarantees: many }, 400, /vmGuarantees.v0: unknown key/],
    ['PUT tenants', { tenants: Array(21).fill(Array(50_000).fill(1)) }, 400, /more than 1000000 values/],
    ['PUT tenants', { tenants: [{ ...DB, vmGuarantees: many }] }, 400, /v0: unknown key/],
    ['PUT tenants', { tenants: ['x'.repeat(16 << 20)] }, 413, /the limit is 16 MiB/],
    ['PUT tenants', '{"tenants":[{"name":"a","vms":1,"guarantee":"1M","hosts":{"__proto__":1}}]}', 400, /JSON/],
  ]) {
    const [method, path] = line.split(' ');
    const response = await fetch(`${api}/v1/${path}`, {
      method,
      headers: { 'content-type': 'application/json' },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
    t.regex((await response.json()).error, message);
    t.is(response.status, status);
  }
});

test("the names of JavaScript's own properties are names like any other", async (t) => {
  const fabric = JSON.parse(
    JSON.stringify({ ...FABRIC, services: { isPrototypeOf: { preset: 'nfs', guarantee: '1Mbit' } } })
      .replaceAll('h1', 'constructor')
      .replaceAll('h2', 'toString')
      .replaceAll('tor1', 'valueOf')
      .replaceAll('eth0', 'prototype'),
  );
  const allocator = await startAllocator(t, fabric);
  const { client, cli, file } = allocator;
  const vmGuarantees = { constructor: { host: 'constructor', guarantee: '2Mbit' } };
  const pinned = { vms: 2, guarantee: '1Mbit', hosts: { constructor: 1, toString: 1 } };
  const tenants = [
    { name: 'constructor', aliases: ['toLocaleString'], ...pinned, vmGuarantees },
    { name: 'hasOwnProperty', vms: 'auto', guarantee: '1Mbit' },
  ];
  t.like(await cli('apply', '--tenants', file('t.json', { tenants })), { status: 0, stderr: '' });
  scriptedAgent(t, allocator, 'toString').vms = [{ tenant: 'hasOwnProperty', id: 'constructor' }];
  await until('its VM has a place', async () => (await client.show('hasOwnProperty')).vms === 1);
  await allocator.kill();

  const restarted = await startAllocator(t, fabric, { file });
  t.deepEqual((await restarted.client.export()).tenants, tenants);
  const csv = file('t.csv', 'name,guarantee,vms,hosts,constructor\nvalueOf,1M,2,constructor=1 toString=1,x\n');
  t.like(await restarted.cli('apply', '--tenants', csv), { status: 0 });
  t.deepEqual((await restarted.client.show('valueOf')).hosts, pinned.hosts);
  await t.throwsAsync(restarted.client.add({ ...DB, hosts: { hasOwnProperty: 2 } }), { message: /is not a host/ });
  await t.throwsAsync(restarted.client.show('toString'), { message: /there is no tenant/ });

  for (const [text, message] of [
    ['hosts: {__proto__: {slots: 1}}', /"__proto__" is not a name/],
    ['hosts: {" __proto__": {slots: 1}}', /" __proto__" is not a name/],
    ['constructor: 1', /unknown key "constructor"/],
    [JSON.stringify(FABRIC).replace('none', 'constructor'), /driver: must be/],
  ]) {
    await t.throwsAsync(readFabric(file('f.yaml', text)), { instanceOf: InputError, message });
  }
});

const exampleIn = ({ message }) => /like ([^\s;,]+)/.exec(message)?.[1];

test('the example in an error is accepted', (t) => {
  for (const text of ['100', '5000000000', '0.5'])
    t.notThrows(() => parseRate(exampleIn(t.throws(() => parseRate(text)))));
  for (const text of ['0', '0Mbit']) t.throws(() => parseRate(text), { message: /1 kbit\/s to .*leave out a rate/ });
  const interval = (text) => parseDurationMs(text, 100, 3_600_000);
  t.is(interval(exampleIn(t.throws(() => interval('4000')))), 4000);
  t.throws(() => interval('0'), { message: /outside the range/ });

  const nowMs = Date.parse('2026-03-01T02:00Z');
  const meant = (text) => parseTimeMs(exampleIn(t.throws(() => parseTimeMs(text, nowMs))), nowMs);
  t.is(meant('03:00'), Date.parse('2026-02-28T03:00Z'));
  t.is(meant('3:00+02:00'), Date.parse('2026-03-01T01:00Z'));
  for (const text of ['yesterday', '2026-02-31', '25:00']) t.is(meant(text), Date.parse('2026-02-28'));
  t.is(parseTimeMs('2026-02-28 3:00', nowMs), Date.parse('2026-02-28T03:00Z'));
  t.is(parseTimeMs('2h', nowMs), nowMs - 7_200_000);
});

test('a report since a time of day asks for its date', async (t) => {
  const { client, cli } = await startAllocator(t, FABRIC);
  await client.add(DB);
  const { stderr } = await cli('tenant', 'report', 'db', '--since', '03:00');
  t.regex(stderr, /needs a date/);
  t.like(await cli('tenant', 'report', 'db', '--since', exampleIn({ message: stderr })), { status: 0 });
});

test('fabric check asks nothing of a switch that QShare never writes, and knows its paths', (t) => {
  for (const driver of ['fifo', 'static'])
    t.like(review(fabricOf(racksFile([1, 1], { spines: 2, device: { driver } }))), {
      warnings: { length: 0 },
      paths: 'all',
    });
});
