// What other programs, and shells, rely on.
import test from 'ava';
import { readFileSync } from 'node:fs';
import { parse } from 'yaml';
import * as z from 'zod';
import { InputError, plan } from 'qshare';
import { checkKernel } from '../../dist/cli/doctor/kernel.js';
import { expose } from '../../dist/system/exposition.js';
import { CLI_PATH } from '../../dist/system/files.js';
import { run } from '../../dist/system/programs.js';
import { startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';

const FABRIC = racksFile([2], { device: { driver: 'none' } });
const DB = { name: 'db', vms: 2, guarantee: '200Mbit', hosts: { h1: 1, h2: 1 } };
const schemaOf = async (name) => JSON.parse((await qshare(['schema', name])).stdout);

test("the package's planner gives what the command prints", async (t) => {
  const file = scratch(t);
  const { stdout } = await qshare([
    'plan',
    '--json',
    '--fabric',
    file('f.json', FABRIC),
    '--tenants',
    file('t.json', { tenants: [DB] }),
  ]);
  t.deepEqual(JSON.parse(JSON.stringify(plan(FABRIC, [DB]))), JSON.parse(stdout));
  t.throws(() => plan(FABRIC, [{ ...DB, guarantee: '100' }]), { instanceOf: InputError });
});

test('every operation of the OpenAPI document is served, and its schema agrees with the server', async (t) => {
  const { api } = await startAllocator(t, FABRIC);
  const document = await schemaOf('openapi');
  t.deepEqual(await (await fetch(`${api}/v1/openapi.json`)).json(), document);
  const call = (method, path, body) =>
    fetch(api + path, {
      method,
      ...(body && { body: JSON.stringify(body), headers: { 'content-type': 'application/json' } }),
    });
  for (const [path, operations] of Object.entries(document.paths)) {
    for (const method of Object.keys(operations))
      t.notRegex(await (await call(method.toUpperCase(), path.replace('{name}', 'x'))).text(), /no route/);
  }
  const schema = z.fromJSONSchema(document.paths['/v1/tenants'].post.requestBody.content['application/json'].schema);
  for (const body of [{ ...DB, colour: 1 }, { ...DB, vms: 0 }, { ...DB, name: '-' }, { name: 'db' }, DB]) {
    t.is(schema.safeParse(body).success, (await call('POST', '/v1/tenants', body)).ok);
  }
});

test('each answer is as the OpenAPI document describes it, and has no key that it leaves out', async (t) => {
  const fabric = racksFile([3], {
    device: { driver: 'none' },
    gateways: { fw1: {} },
    services: { ring: { preset: 'corosync', guarantee: '1Mbit' } },
  });
  fabric.links.push({ ends: ['fw1:eth0', 'tor1:swp48'], speed: '1Gbit' });
  const { api } = await startAllocator(t, fabric);
  const { paths, components } = JSON.parse(JSON.stringify(await schemaOf('openapi')), (key, value) => {
    if (key === '$ref') return value.replace('components/schemas', '$defs');
    return value?.type === 'object' && value.properties ? { ...value, additionalProperties: false } : value;
  });
  const move = { from: 'h2', to: 'h3' };
  const calls = [
    ['post', '/v1/tenants', { ...DB, inbound: '300Mbit', outside: '1Mbit', description: 'Orders' }],
    ['post', '/v1/tenant-batches', { tenants: [{ name: 'web', vms: 1, guarantee: '1Mbit' }] }],
    ['patch', '/v1/tenants/{name}', { guarantee: '100Mbit' }],
    ['post', '/v1/tenants/{name}/migration', move],
    ['put', '/v1/tenants', { tenants: [{ name: 'shop', aliases: ['store'], vms: 'auto', guarantee: '1Mbit' }] }],
    ['post', '/v1/tenants/{name}/rename', { name: 'db' }],
    ['post', '/v1/verification', {}],
    ...Object.keys(paths).flatMap((path) => (paths[path].get ? [['get', path]] : [])),
    ['post', '/v1/tenants/{name}/migration/cancel', {}],
    ['post', '/v1/tenants/{name}/migration', move],
    ['post', '/v1/tenants/{name}/migration/finish', {}],
    ...['hosts/drain', 'hosts/undrain', 'fabric/down', 'fabric/up'].map((path) => [
      'post',
      `/v1/${path}`,
      { names: ['h1'] },
    ]),
    ['post', '/v1/fabric/reload', {}],
    ['put', '/v1/mode', { mode: 'observe', host: 'h2' }],
    ['delete', '/v1/tenants/{name}'],
  ];
  for (const [method, path, body] of calls) {
    const response = await fetch(api + path.replace('{name}', path.includes('ports') ? 'tor1:swp1' : 'db'), {
      method: method.toUpperCase(),
      ...(body && { body: JSON.stringify(body), headers: { 'content-type': 'application/json' } }),
    });
    t.true(response.ok, path);
    const { schema } = paths[path][method].responses[response.status].content['application/json'];
    const described = z.fromJSONSchema({ ...schema, $defs: components.schemas });
    t.deepEqual(described.safeParse(await response.json()).error?.issues, undefined, path);
    t.false(described.safeParse({}).success, path);
  }
  t.is(new Set(calls.map(([method, path]) => method + path)).size, Object.values(paths).flatMap(Object.keys).length);
});

test('the examples fit their JSON Schemas, and a stray key does not', async (t) => {
  for (const [name, path] of Object.entries({
    fabric: 'testbed/fabric',
    tenants: 'testbed/tenants',
    agent: 'agent',
    allocator: 'allocator',
  })) {
    const [schema, example] = [
      z.fromJSONSchema(await schemaOf(name)),
      parse(readFileSync(`examples/${path}.yaml`, 'utf8')),
    ];
    t.deepEqual(
      [example, { ...example, colour: 1 }].map((each) => schema.safeParse(each).success),
      [true, false],
      name,
    );
  }
});

test('bash completes commands, flags and tenants', async (t) => {
  const { api, client } = await startAllocator(t, FABRIC);
  await client.add(DB);
  const script =
    'node=$1 cli=$2; shift 2; qshare() { "$node" "$cli" "$@"; }; eval "$(qshare completion bash)"; COMP_WORDS=(qshare "$@"); COMP_CWORD=$#; _qshare; echo "${COMPREPLY[@]}"';
  const complete = (...words) =>
    run('bash', ['-c', script, '-', process.execPath, CLI_PATH, ...words], {
      env: { ...process.env, QSHARE_API: api },
    });
  t.deepEqual(
    await Promise.all([
      complete('te'),
      complete('plan', '--fa'),
      complete('tenant', 'explain', ''),
      complete('plan', '--fabric', ''),
    ]),
    ['tenant\n', '--fabric\n', 'db\n', '\n'],
  );
});

test('colour goes only to a terminal, and not under NO_COLOR', async (t) => {
  const { api } = await startAllocator(t, FABRIC);
  const env = { ...process.env, NO_COLOR: '', QSHARE_API: api, NODE: process.execPath, CLI: CLI_PATH };
  const onTerminal = (more) =>
    run('script', ['-qec', '"$NODE" "$CLI" top --once', '/dev/null'], { env: { ...env, ...more } });
  const outputs = [await onTerminal(), await onTerminal({ NO_COLOR: '1' }), (await qshare(['top'], { env })).stdout];
  t.deepEqual(
    outputs.map((text) => text.includes('\x1b')),
    [true, false, false],
  );
});

test('with the allocator down, every command that needs it says so, and where it looked', async (t) => {
  const api = `unix:${scratch(t)('none.sock')}`;
  const lines = [
    'top',
    'metrics',
    'doctor',
    'tenant list',
    'tenant add a --vms 1 --guarantee 1M',
    ...['show', 'explain', 'remove'].map((verb) => `tenant ${verb} a`),
    'tenant resize a --vms 2',
    'tenant migrate a --finish',
    'host drain a',
    'host undrain a',
    'fabric down a',
    'fabric up a',
    'fabric reload',
  ];
  for (const line of lines) {
    const { status, stdout, stderr } = await qshare([...line.split(' '), '--api', api]);
    t.true(status === 1 && (stdout + stderr).includes(`cannot reach the allocator at ${api}: is it running?`), line);
  }
});

test('a metric has a bounded number of series, and says how many it left out', async (t) => {
  const text = await expose([['x', 'Help.', Array.from({ length: 5003 }, (_, i) => [1, { tenant: `t${i}` }])]]);
  t.is(text.match(/^qshare_x\{/gm).length, 5000);
  t.regex(text, /^qshare_omitted_series 3$/m);
});

test('doctor knows an old kernel, a missing module and Secure Boot', (t) => {
  const facts = {
    release: '5.15.0-9',
    takesModules: true,
    loaded: false,
    installed: false,
    needsSignature: true,
    hasBpf: false,
  };
  t.regex(
    checkKernel(facts)
      .map(({ status, fix }) => `${status} ${fix}`)
      .join(),
    /^fail boot Linux 6.1.*fail .*qshare-dkms.*warn mokutil/,
  );
  t.true(checkKernel({ ...facts, release: '6.12.1', loaded: true }).every(({ status }) => status === 'ok'));
});
