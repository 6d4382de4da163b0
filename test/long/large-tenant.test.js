// bench/limits.js has the times.
import test from 'ava';
import { serveFleet } from '../support/large-fabric.js';

test('a tenant of 4,096 VMs on 2,048 hosts with keys is enforced in a heap of 300 MB, and again after a restart', async (t) => {
  t.timeout(10 * 60_000);
  const env = { ...process.env, NODE_OPTIONS: '--max-old-space-size=300' };
  const { allocator, hosts, start, areEnforced } = await serveFleet(t, 2048, 'large', env);
  const twoEach = Object.fromEntries(hosts.map((name) => [name, 2]));
  await allocator.client.add({ name: 'large', vms: 4096, guarantee: '10Mbit', hosts: twoEach });
  await areEnforced(allocator);
  await allocator.kill();
  const killedAt = Date.now();
  const second = await start('--agents', allocator.agents);
  await areEnforced(second, killedAt);
  t.like(await second.client.show('large'), { vms: 4096, enforced: true });
});
