// Machines' names. The sandbox has a mount namespace of its own, so /etc/hosts can be replaced.
import test from 'ava';
import { toAgentSchema } from '../../dist/protocol/messages.js';
import { AgentChannel } from '../../dist/protocol/transport.js';
import { run } from '../../dist/system/programs.js';
import { startAllocator } from '../support/allocator.js';
import { scratch } from '../support/cli.js';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ping, startLab } from '../support/labs.js';
import { until } from '../support/until.js';

for (const [what, listening, addresses] of [
  ['only an IPv6 address', '[::1]', ['::1']],
  ['both kinds of address, while it listens on IPv4', '127.0.0.1', ['::1', '127.0.0.1']],
]) {
  test(`an agent reaches an allocator whose name has ${what}`, async (t) => {
    const hosts = scratch(t)('hosts', addresses.map((address) => `${address} central\n`).join(''));
    await run('mount', ['--bind', hosts, '/etc/hosts']);
    t.teardown(() => run('umount', ['/etc/hosts']));
    const fabric = racksFile([2], { device: { driver: 'none' } });
    const { agents } = await startAllocator(t, fabric, { flags: ['--agents', `tcp://${listening}:0`] });
    const agent = new AgentChannel({ name: 'h1', endpoints: [`tcp://central:${agents.split(':').at(-1)}`] }, console);
    t.teardown(() => agent.close());
    const states = [];
    agent.listen(toAgentSchema, ({ state }) => states.push(state));
    t.deepEqual((await until('it has its state', () => states[0])).tenants, []);
  });
}

test('a host may be called "constructor"', async (t) => {
  const file = JSON.parse(JSON.stringify(racksFile([2], { device: { queues: 1 } })).replaceAll('h2', 'constructor'));
  const lab = await startLab(file, [tenantOf('db', 1e6, { h1: 1, constructor: 1 })]);
  t.teardown(lab.stop);
  await ping(lab.vm('db', 'h1'), lab.vm('db', 'constructor').ip, '-c', '1');
  await until('it is enforced', async () => (await lab.tenant('db')).enforced);
  t.like((await lab.allocator.status()).hosts, [{ problems: [] }, { problems: [] }]);
});
