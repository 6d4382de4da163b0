// What etcd needs in production: room, TLS, a leader that really runs, and the same keys on every allocator.
import test from 'ava';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { EtcdBackend } from '../../dist/allocator/store/etcd/backend.js';
import { AllocatorClient, Denied } from '../../dist/index.js';
import { toAgentSchema } from '../../dist/protocol/messages.js';
import { AgentChannel } from '../../dist/protocol/transport.js';
import { readKeyFile } from '../../dist/system/security/keys.js';
import { startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { credentialsIn } from '../support/credentials.js';
import { startLoneEtcd } from '../support/etcd.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([2], { device: { driver: 'none' } });
const QUOTA = ['--quota-backend-bytes', String(32 << 20)];
const filler = () => randomBytes(50_000).toString('hex');

const askEtcd = (url, call, key, more) =>
  fetch(`${url}/v3/kv/${call}`, { method: 'POST', body: JSON.stringify({ key: btoa(key), ...more }) });

async function lead(t, url, compact) {
  const backend = new EtcdBackend({ members: [url], prefix: '/qshare/', compact });
  t.teardown(() => backend.close());
  await new Promise((resolve) => backend.election.campaign(({ leading }) => leading && resolve()));
  return backend;
}

test('it takes three times its quota in writes', async (t) => {
  const backend = await lead(t, await startLoneEtcd(t, QUOTA));
  for (let i = 0; i < 1000; i++) {
    await backend.commit(new Map([['large', `${i} ${filler()}`]]));
    await sleep(5);
  }
  t.regex((await backend.read()).get('large'), /^999 /);
});

/** Writes enough for two steps of compaction. */
async function writePlenty(backend) {
  for (let i = 0; i < 100; i++) {
    await backend.commit(new Map([['large', filler()]]));
    await sleep(5);
  }
}

for (const [what, key, isKept] of [
  ['has a key', '/other/setting', true],
  ['had a key', '/work/lock', false],
]) {
  test(`the history of a program that ${what} in etcd stays, with a warning, until the operator asks`, async (t) => {
    const url = await startLoneEtcd(t, []);
    const { header } = await (await askEtcd(url, 'put', key, { value: btoa('first') })).json();
    await askEtcd(url, isKept ? 'put' : 'deleterange', key, isKept && { value: btoa('second') });
    const oldValue = async () => (await (await askEtcd(url, 'range', key, header)).json()).kvs?.[0].value;

    const warnings = [];
    const careful = new EtcdBackend({ members: [url], prefix: '/qshare/' }, { warn: (text) => warnings.push(text) });
    try {
      await new Promise((resolve) => careful.election.campaign(({ leading }) => leading && resolve()));
      await writePlenty(careful);
      await until('it warns again, as etcd grows', () => warnings.length > 1);
    } finally {
      await careful.close();
    }
    t.is(await oldValue(), btoa('first'));
    t.regex(warnings[0], /outside \/qshare\/\. It takes \d+ MiB.*--auto-compaction-retention.*etcdCompact: true/);

    await writePlenty(await lead(t, url, true));
    await until('it has compacted', async () => !(await oldValue()));
  });
}

test('an allocator logs that it leaves a shared etcd uncompacted, unless it is told to compact', async (t) => {
  const url = await startLoneEtcd(t, []);
  await askEtcd(url, 'put', '/other/setting', { value: btoa('first') });
  const start = (prefix, ...flags) =>
    startAllocator(t, FABRIC, { flags: ['--etcd', url, '--etcd-prefix', prefix, ...flags] });
  const told = await start('/told/', '--etcd-compact');
  await told.client.add({ name: 'db', vms: 2, guarantee: '1Mbit' });
  const careful = await start('/careful/');
  await until('it warns', () => /QShare does not compact etcd/.test(careful.log()));
  t.notRegex(told.log(), /does not compact/);
});

test('an etcd that another program has filled is named as full', async (t) => {
  const url = await startLoneEtcd(t, ['--quota-backend-bytes', String(2 << 20)]);
  const put = () =>
    fetch(`${url}/v3/kv/put`, { method: 'POST', body: JSON.stringify({ key: 'eA==', value: filler() }) });
  await until('it is full', async () => !(await put()).ok, 60_000, 1);
  const { client } = await startAllocator(t, FABRIC, { flags: ['--etcd', url] });
  const complaint = () => client.list().catch(({ message }) => /etcd/.test(message) && message);
  t.regex(await until('it has asked etcd', complaint), /etcd is full; run "etcdctl compact".*etcdCompact: true/);
});

test('over TLS it needs the right authority and a client certificate', async (t) => {
  const [file, other] = [scratch(t), scratch(t)];
  await Promise.all([credentialsIn(file), credentialsIn(other)]);
  const [cert, key] = [file('tls.crt'), file('tls.key')];
  const tls = ['--cert-file', cert, '--key-file', key, '--client-cert-auth', '--trusted-ca-file', cert];
  const url = await startLoneEtcd(t, tls, 'https');
  const flagsWith = (ca, ...more) => ['--etcd', url, '--etcd-ca', ca, ...more];
  const identity = ['--etcd-cert', cert, '--etcd-key', key];
  const { client } = await startAllocator(t, FABRIC, { flags: flagsWith(cert, ...identity) });
  await client.add({ name: 'db', vms: 2, guarantee: '1Mbit' });
  const [good, anonymous, misled] = await Promise.all(
    [flagsWith(cert, ...identity), flagsWith(cert), flagsWith(other('tls.crt'), ...identity)].map((flags) =>
      qshare(['store', 'export', ...flags]),
    ),
  );
  t.regex(good.stdout, /"db"/);
  t.deepEqual([anonymous.stdout, misled.stdout], ['', '']);
  t.regex(misled.stderr, /certificate/);
  t.not(anonymous.status, 0);
});

test('a leader whose main thread stalls is replaced', async (t) => {
  const url = await startLoneEtcd(t, []);
  const stalling = await lead(t, url);
  const successor = await startAllocator(t, FABRIC, { flags: ['--etcd', url] });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 4000);
  await t.throwsAsync(stalling.commit(new Map([['late', '1']])), { message: /no longer leads/ });
  t.like(await successor.client.add({ name: 'db', vms: 2, guarantee: '1Mbit' }), { name: 'db' });
});

test("allocators share their key, and each other's enrolments, tokens and revocations", async (t) => {
  const url = await startLoneEtcd(t, []);
  const [one, two] = [scratch(t), scratch(t)];
  const start = (file) =>
    startAllocator(t, FABRIC, {
      file,
      flags: ['--etcd', url, '--key', file('allocator.key'), '--access', file('access.json')],
    });
  const made = await credentialsIn(one);
  await made.access('enrol', 'h1', await made.keys('make', one('h1.key')));
  const first = await start(one);
  await new AllocatorClient(first.api, { token: made.admin }).add({
    name: 'db',
    vms: 2,
    guarantee: 1e6,
    hosts: { h1: 1, h2: 1 },
  });

  await made.keys('make', two('allocator.key'));
  await made.keys('token', 'own', '--access', two('access.json'));
  const second = await start(two);
  const clientWith = (token) => new AllocatorClient(second.api, { token });
  const answers = (token) =>
    clientWith(token)
      .list()
      .then(
        () => true,
        (error) => !(error instanceof Denied),
      );
  await made.access('revoke', 'reader', '--token');
  await until('the revocation arrives', async () => !(await answers(made.reader)), 30_000, 500);
  await first.kill();
  await until('the second leads', () =>
    clientWith(made.admin)
      .list()
      .catch(() => false),
  );

  const states = [];
  const credentials = { own: readKeyFile(one('h1.key')), allocatorKey: made.allocatorKey };
  const agent = new AgentChannel({ name: 'h1', endpoints: [second.agents], credentials }, console);
  t.teardown(() => agent.close());
  agent.listen(toAgentSchema, ({ state }) => states.push(state));
  t.is((await until('h1 is served', () => states.at(-1))).tenants[0].name, 'db');

  const config = two('allocator.yaml', { etcd: [url] });
  await made.keys('revoke', 'admin', '--token', '--config', config);
  await until('it is revoked through etcd', async () => !(await answers(made.admin)), 30_000, 500);
  t.like(JSON.parse(await made.keys('list', '--config', config, '--json')), { allocatorKey: made.allocatorKey });
});
