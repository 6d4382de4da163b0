import test from 'ava';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { Dealer } from 'zeromq';
import { scriptedAgent, startAllocator } from '../support/allocator.js';
import { qshare } from '../support/cli.js';
import { racksFile } from '../support/fabrics.js';
import { until } from '../support/until.js';

test('status names each machine whose agent speaks another revision, until it is upgraded', async (t) => {
  const allocator = await startAllocator(t, racksFile([2], { device: { remote: true } }));
  const [name] = (await allocator.client.status()).switches.map((device) => device.name);
  const host = Object.assign(scriptedAgent(t, allocator, 'h1'), { silent: true });
  const device = new Dealer({ routingId: name, linger: 0 });
  device.connect(allocator.agents);
  t.teardown(() => device.close());
  const problems = async () => {
    const { hosts, switches } = await allocator.client.status();
    return [hosts[0], switches[0]].map((node) => node.problems.join());
  };
  await until('both are named', async () => {
    await host.report({ version: 1 });
    await device.send('{"version":1,"type":"heartbeat","busy":false}');
    const [ofHost, ofSwitch] = await problems();
    return ofHost.endsWith('upgrade the agent on h1') && ofSwitch.endsWith(`upgrade the agent on ${name}`);
  });
  t.false((await allocator.client.status()).hosts[0].responsive);
  await host.report();
  t.true(await until('the host is trusted again', async () => (await problems())[0] === ''));
});

test('a command asks nothing more of an allocator that speaks another revision', async (t) => {
  const asked = [];
  const server = createServer(({ method, url }, response) => {
    asked.push(`${method} ${url}`);
    response.writeHead(200, { 'content-type': 'application/json' }).end('{"leading":true,"leader":null}');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());
  const api = `127.0.0.1:${server.address().port}`;
  const { status, stderr } = await qshare(['tenant', 'remove', 'db', '--api', api]);
  t.is(status, 1);
  t.regex(stderr, /speaks revision 1 .* upgrade the allocator at 127/);
  t.deepEqual(asked, ['GET /v1/leader']);
});
