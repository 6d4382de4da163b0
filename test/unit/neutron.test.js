// The reconciler against a scripted OpenStack that misbehaves. test/long/openstack.test.js has the real one.
import test from 'ava';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { isDeepStrictEqual } from 'node:util';
import { Neutron } from '../../dist/openstack/neutron.js';
import { FORGET_MS, Reconciler } from '../../dist/openstack/reconciler.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { racksFile } from '../support/fabrics.js';
import { uuidOf } from '../support/libvirt.js';
import { until } from '../support/until.js';

const idOf = (n) => `${uuidOf(n)}/fa:16:3e:00:00:0${n}`;
const portOf = (n, policy = null) => ({
  id: `port${n}`,
  project_id: 'shop',
  device_id: uuidOf(n),
  device_owner: 'compute:nova',
  mac_address: `FA:16:3E:00:00:0${n}`,
  qos_policy_id: policy,
  qos_network_policy_id: null,
});
const policyOf = (id, mbps, direction = 'egress') => ({
  id,
  rules: [
    { type: 'bandwidth_limit', max_kbps: 1 },
    { type: 'minimum_bandwidth', min_kbps: 1000 * mbps, direction },
  ],
});

/** It gives one item to a page, and links to a host that is not there, as it would behind a proxy. */
async function startCloud(t) {
  const cloud = { ports: [portOf(1, 'gold'), portOf(2, 'silver'), portOf(3)], methods: new Set() };
  cloud.policies = [policyOf('gold', 200), policyOf('silver', 50, 'ingress')];
  const server = createServer((request, response) => {
    const { pathname, searchParams } = new URL(request.url, cloud.url);
    if (pathname === '/v3/auth/tokens') {
      const catalog = [{ type: 'network', endpoints: [{ interface: 'public', url: `${cloud.url}/v2.0/` }] }];
      return response.writeHead(201, { 'x-subject-token': 'token' }).end(JSON.stringify({ token: { catalog } }));
    }
    cloud.methods.add(request.method);
    const key = pathname.replace(/.*\//, '');
    const at = cloud[key].findIndex(({ id }) => id === searchParams.get('marker')) + 1;
    if (cloud.spoil?.(response, key, at)) return;
    const page = cloud[key].slice(at, at + 1);
    const links = page.map(({ id }) => ({ rel: 'next', href: `http://inner.invalid${pathname}?marker=${id}` }));
    response.end(JSON.stringify({ [key]: page, [`${key}_links`]: links }));
  }).listen(0, '127.0.0.1');
  t.teardown(() => server.close());
  await once(server, 'listening');
  cloud.url = `http://127.0.0.1:${server.address().port}`;
  cloud.auth = { auth_url: cloud.url, application_credential_id: 'id', application_credential_secret: '007' };
  return cloud;
}

async function start(t) {
  const cloud = await startCloud(t);
  const allocator = await startAllocator(t, racksFile([2], { device: { driver: 'none' } }));
  const agents = Object.entries({ h1: [1, 3], h2: [2] }).map(([host, numbers]) =>
    Object.assign(scriptedAgent(t, allocator, host), { vms: numbers.map((n) => ({ tenant: 'shop', id: idOf(n) })) }),
  );
  const neutron = new Neutron({ auth: cloud.auth, interface: 'public' }, { pageSize: 100 });
  const reconciler = new Reconciler(neutron, allocator.client, { outsideShare: 0.5 });
  const reach = (hosts) =>
    until(`shop is on ${JSON.stringify(hosts)}`, async () => {
      const shop = await allocator.client.show('shop');
      return isDeepStrictEqual(shop.hosts, hosts) && shop;
    });
  return { ...allocator, cloud, agents, reconciler, reach };
}

test('each port with a rule gets its own rates, and one without gets no place and is no problem', async (t) => {
  const { cloud, agents, reconciler, reach, cli } = await start(t);
  t.like(await reconciler.run(), { ports: 3, changes: [{ project: 'shop', change: 'added', interfaces: 2 }] });
  t.like(await reach({ h1: 1, h2: 1 }), { uncovered: undefined, links: [{ reserved: 150e6 }, { reserved: 75e6 }] });
  const told = await until('h1 is told', () => agents[0].state?.tenants.find(({ reservationBps }) => reservationBps));
  t.like(told, { covered: [idOf(1)], reservationBps: 50e6, outside: { reservationBps: 100e6 } });
  t.deepEqual(told.namedVms, [{ name: idOf(1), guaranteeBps: 200e6, outsideBps: 100e6 }]);
  t.regex((await cli('tenant', 'show', 'shop')).stdout, /00:01 +h1 +200 Mbit\/s, 100 Mbit\/s outside/);
  t.deepEqual((await reconciler.run()).changes, []);

  cloud.ports[1].qos_policy_id = null;
  await reconciler.run();
  await reach({ h1: 1 });
  t.deepEqual([...cloud.methods], ['GET']);
});

test('an outage, or an answer that is empty, partial or endless, removes no guarantee', async (t) => {
  const { cloud, client, reconciler, reach } = await start(t);
  await reconciler.run();
  const { interfaces, links } = await reach({ h1: 1, h2: 1 });
  const json = (response, body) => response.end(JSON.stringify(body));
  const endless = { ports: [portOf(1)], ports_links: [{ rel: 'next', href: 'http://inner.invalid/?marker=x' }] };
  const failures = [
    [/answered 503 for ports/, (response, _, at) => at === 1 && response.writeHead(503).end()],
    [/answered 401/, (response) => response.writeHead(401).end()],
    [/is its qos plugin on/, (response, key) => key === 'policies' && response.writeHead(404).end()],
    [/no whole answer/, (response) => response.end('{"ports": [')],
    [/no whole answer/, (response) => response.destroy()],
    [/not a list of ports/, (response) => json(response, {})],
    [/does not end/, (response) => json(response, endless)],
  ];
  for (const [message, spoil] of failures) {
    cloud.spoil = spoil;
    await t.throwsAsync(reconciler.run(), { message });
  }
  const partial = [
    (response, key) => json(response, { [key]: [] }),
    (response, key) => key === 'policies' && json(response, { policies: [] }),
    (response, key) => key === 'ports' && json(response, { ports: [{ ...portOf(1), qos_policy_id: undefined }] }),
  ];
  for (const [i, spoil] of partial.entries()) {
    cloud.spoil = spoil;
    t.like(await reconciler.run(2 * i * FORGET_MS), { changes: { length: 0 }, problems: { length: 0 } });
  }
  t.like(await client.show('shop'), { interfaces, links });
});

test('a port that is gone, and whose VM is, is forgotten after an hour', async (t) => {
  const { cloud, client, reconciler, reach } = await start(t);
  cloud.ports.push(portOf(4, 'gold'));
  await reconciler.run(0);
  await reach({ h1: 1, h2: 1 });
  cloud.ports.pop();
  for (const nowMs of [1, FORGET_MS]) t.deepEqual((await reconciler.run(nowMs)).changes, []);
  await reconciler.run(FORGET_MS + 1);
  t.deepEqual(Object.keys((await client.show('shop')).interfaces), [idOf(1), idOf(2)]);
});

test("a rule that is raised too far keeps its rate and holds up no other, and an operator's changes stay", async (t) => {
  const { cloud, client, reconciler, reach } = await start(t);
  await reconciler.run();
  await reach({ h1: 1, h2: 1 });
  await client.rename('shop', 'acme');
  await client.resize('acme', { maxVms: 9 });
  await client.add({ name: 'byhand', vms: 'auto', guarantee: '1Mbit' });
  cloud.policies[0] = policyOf('gold', 5000);
  cloud.ports[2].qos_network_policy_id = 'silver';
  cloud.ports.push({ ...portOf(4, 'silver'), project_id: 'byhand' });
  t.regex((await reconciler.run()).problems.join(), /"acme" needs .*"byhand", which was made by hand/);
  t.like(await client.show('acme'), {
    maxVms: 9,
    interfaces: { [idOf(1)]: { guarantee: 200e6 }, [idOf(3)]: { inbound: 50e6 } },
  });
  t.is((await client.show('byhand')).interfaces, undefined);
});

test("apply leaves the reconciler's tenants, and an old export does not bring back old rules", async (t) => {
  const { cloud, cli, client, file, reconciler, reach } = await start(t);
  await reconciler.run();
  await reach({ h1: 1, h2: 1 });
  const [exported] = (await client.export()).tenants;
  cloud.ports[2].qos_policy_id = 'silver';
  await reconciler.run();
  const { interfaces, links } = await reach({ h1: 2, h2: 1 });
  await client.add({ name: 'byhand', vms: 'auto', guarantee: '1Mbit' });

  const { stdout } = await cli('apply', '--prune', '--tenants', file('tenants.yaml', 'tenants: []'));
  t.is(stdout, 'Removed byhand.\nNot in the file, and left to the Neutron reconciler: 1.\n');
  t.like(await client.apply([exported]), { unchanged: ['shop'] });
  t.like(await client.apply([{ ...exported, maxVms: 9 }]), { changed: [{ keys: ['maxVms'] }] });
  t.like(await client.show('shop'), { interfaces, links, maxVms: 9 });
});

test("a rule that is raised past the tenant's limit holds up no other", async (t) => {
  const { cloud, client, reconciler } = await start(t);
  await reconciler.run();
  await client.resize('shop', { limit: '250Mbit' });
  cloud.policies[0] = policyOf('gold', 300);
  cloud.ports[2].qos_policy_id = 'silver';
  t.regex((await reconciler.run()).problems.join(), /has a limit of 250 Mbit/);
  t.like((await client.show('shop')).interfaces, { [idOf(1)]: { guarantee: 200e6 }, [idOf(3)]: { inbound: 50e6 } });
});

test('a tenant with the name of a project covers all of its ports, with no rule in Neutron', async (t) => {
  const { cloud, cli, reconciler, reach } = await start(t);
  cloud.ports = [1, 2, 3].map((n) => portOf(n));
  await cli('tenant', 'add', 'shop', '--vms', 'auto', '--guarantee', '100Mbit', '--outside', '50Mbit');
  t.like(await reconciler.run(), { changes: { length: 0 }, problems: { length: 0 } });
  const { links } = await reach({ h1: 2, h2: 1 });
  t.deepEqual(Object.fromEntries(links.map(({ ends, reserved }) => [ends[0], reserved])), {
    'h1:eth0': 200e6,
    'h2:eth0': 150e6,
  });
});

test('the command reads clouds.yaml as people save it, and names what is wrong with it', async (t) => {
  const { cloud, cli, client, file } = await start(t);
  const auth = Object.entries(cloud.auth).map(([key, value]) => `      ${key}: ${value}\r\n`);
  const clouds = file('clouds.yaml', `\ufeffclouds:\r\n  other: {}\r\n  own:\r\n    auth:\r\n${auth.join('')}`);
  t.regex((await cli('neutron', '--clouds', clouds, '--once')).stderr, /the clouds are other, own; name one/);
  t.regex((await cli('neutron', '--clouds', clouds, '--once', '--cloud', 'other')).stderr, /clouds.yaml:2: other.auth/);
  t.regex((await cli('neutron', '--clouds', clouds, '--dry-run', '--cloud', 'own')).stdout, /would have added shop/);
  t.deepEqual((await client.list()).tenants, []);
  t.like(await cli('neutron', '--clouds', clouds, '--once', '--cloud', 'own'), { status: 0 });
  const exported = await client.export();
  t.like(await client.apply(exported.tenants), { unchanged: ['shop'] });
});
