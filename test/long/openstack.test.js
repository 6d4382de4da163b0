// The reconciler against real Keystone and Neutron, with a real allocator and scripted agents.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { CLI_PATH } from '../../dist/system/files.js';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { racksFile } from '../support/fabrics.js';
import { uuidOf } from '../support/libvirt.js';
import { startOpenStack, TOKEN_SECONDS } from '../support/openstack.js';
import { startServer } from '../support/servers.js';
import { until } from '../support/until.js';

const PATIENCE_MS = 120_000;

test('a rule becomes a reservation, over several pages, an expired token and an outage', async (t) => {
  t.timeout(30 * 60_000);
  const { keystone, identity, network, userId, server, startNeutron } = await startOpenStack(t);
  const { id: project } = await identity('POST', 'projects', { project: { name: 'shop' } });
  async function policyOf(kbps) {
    const { id } = await network('POST', 'qos/policies', { policy: { name: String(kbps), shared: true } });
    const rules = `qos/policies/${id}/minimum_bandwidth_rules`;
    await network('POST', rules, { minimum_bandwidth_rule: { min_kbps: kbps } });
    return { id };
  }
  const [silver, better, gold] = [await policyOf(50_000), await policyOf(80_000), await policyOf(200_000)];
  const networkOf = (more) => network('POST', 'networks', { network: { project_id: project, ...more } });
  const [plain, ruled] = [await networkOf(), await networkOf({ qos_policy_id: silver.id })];
  const ports = [];
  for (const [{ id }, own] of [[plain], [plain], [plain], [ruled], [ruled, { qos_policy_id: gold.id }]]) {
    const port = { project_id: project, network_id: id, device_owner: 'compute:nova', device_id: uuidOf(ports.length) };
    ports.push(await network('POST', 'ports', { port: { ...port, ...own } }));
  }

  const allocator = await startAllocator(t, racksFile([2], { device: { driver: 'none' } }));
  const vmOf = (port) => ({ tenant: project, id: `${port.device_id}/${port.mac_address}` });
  for (const [host, own] of Object.entries({ h1: ports.slice(0, 4), h2: ports.slice(4) }))
    scriptedAgent(t, allocator, host).vms = own.map(vmOf);
  const { id, secret } = await identity('POST', `users/${userId}/application_credentials`, {
    application_credential: { name: 'qshare' },
  });
  const auth = { auth_url: keystone, application_credential_id: id, application_credential_secret: secret };
  const clouds = allocator.file('clouds.yaml', { clouds: { own: { auth } } });
  const flags = ['--clouds', clouds, '--api', allocator.api, '--interval', '500ms'];
  const reconciler = startServer(t, process.execPath, [CLI_PATH, 'neutron', ...flags]);
  t.teardown(() => t.log(reconciler.log()));
  const reserved = async () => {
    const { links = [] } = await allocator.client.show(project).catch(() => ({}));
    return Object.fromEntries(links.map(({ ends, reserved }) => [ends[0], reserved / 1e6]));
  };
  const reach = (h1, h2) =>
    until(
      `${h1} and ${h2} Mbit/s are reserved`,
      async () => isDeepStrictEqual(await reserved(), { 'h1:eth0': h1, 'h2:eth0': h2 }),
      PATIENCE_MS,
    );

  // The smaller of the two rules between the ports, and each one's own to the outside.
  await reach(50 + 50, 50 + 200);
  await sleep(1000 * (TOKEN_SECONDS + 2));
  await network('PUT', `networks/${ruled.id}`, { network: { qos_policy_id: better.id } });
  await reach(80 + 80, 80 + 200);
  t.regex(server.log(), /"GET \/v2.0\/ports\?[^"]*marker=/);
  t.regex(server.log(), /"GET \/v2.0\/[^"]*" status: 401/);
  t.notRegex(reconciler.log(), /warn/);

  await server.kill();
  await until('the outage is logged', () => /every guarantee stays/.test(reconciler.log()), PATIENCE_MS);
  t.deepEqual(await reserved(), { 'h1:eth0': 160, 'h2:eth0': 280 });
  await startNeutron();
  await network('PUT', `ports/${ports[4].id}`, { port: { qos_policy_id: null } });
  await reach(80 + 80, 80 + 80);
  await network('PUT', `networks/${ruled.id}`, { network: { qos_policy_id: null } });
  await until('the tenant goes', async () => !(await allocator.client.list()).tenants.length, PATIENCE_MS);
});
