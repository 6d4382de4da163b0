import test from 'ava';
import { AllocatorClient, Unavailable } from '../../dist/index.js';
import { toAgentSchema } from '../../dist/protocol/messages.js';
import { AgentChannel } from '../../dist/protocol/transport.js';
import { EtcdBackend } from '../../dist/allocator/store/etcd/backend.js';
import { startAllocator } from '../support/allocator.js';
import { qshare, scratch } from '../support/cli.js';
import { relay, startEtcd } from '../support/etcd.js';
import { racksFile } from '../support/fabrics.js';
import { freePorts } from '../support/servers.js';
import { until } from '../support/until.js';

const FABRIC = racksFile([2], { slots: 400, device: { driver: 'none' } });
const tenant = (name) => ({ name, vms: 2, guarantee: 1e6, hosts: { h1: 1, h2: 1 } });
const namesOf = ({ tenants }) => tenants.map(({ name }) => name);
const leads = ({ api }) =>
  fetch(`${api}/v1/leader`, { signal: AbortSignal.timeout(300) })
    .then((answer) => answer.json())
    .then(
      ({ leading }) => leading,
      () => false,
    );

async function startThree(t, etcd) {
  const start = async (port) => {
    const [ways, api] = [await relay(t, etcd.urls), `http://127.0.0.1:${port}`];
    return {
      ...(await startAllocator(t, FABRIC, { flags: ['--etcd', ways.urls.join(), '--api', api, '--advertise', api] })),
      cut: ways.cut,
    };
  };
  const all = await Promise.all((await freePorts(3)).map(start));
  const leaderAmong = (some) =>
    until('one leads', async () => some[(await Promise.all(some.map(leads))).indexOf(true)]);
  return { all, leaderAmong, client: new AllocatorClient(all.map(({ api }) => api).join()) };
}

test('a leader that is cut off, frozen or killed is replaced, never writes beside its successor, and is followed', async (t) => {
  const { all, leaderAmong, client } = await startThree(t, await startEtcd(t));
  const states = [];
  const agent = new AgentChannel({ name: 'h1', endpoints: all.map(({ agents }) => agents) }, console);
  t.teardown(() => agent.close());
  agent.listen(toAgentSchema, ({ state }) => states.push(state));
  const blows = {
    cut: [(old) => old.cut(true), (old) => old.cut(false)],
    frozen: [(old) => process.kill(old.pid, 'SIGSTOP'), (old) => process.kill(old.pid, 'SIGCONT')],
    killed: [(old) => old.kill(), () => {}],
  };
  const admitted = [];
  for (const [name, [strike, mend]] of Object.entries(blows)) {
    const old = await leaderAmong(all);
    const struckMs = performance.now();
    await strike(old);
    const post = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(tenant('stale')),
    };
    const stale = fetch(`${old.api}/v1/tenants`, post).then(
      ({ status }) => status,
      () => 503,
    );
    await leaderAmong(all.filter((each) => each !== old));
    const tookMs = Math.round(performance.now() - struckMs);
    t.log(`${name}: a new leader in ${tookMs} ms`);
    // The short suites share the machine, and so time nothing.
    if (process.env.QSHARE_LONG) t.true(tookMs < 5000);
    await client.add(tenant(name));
    admitted.push(name);
    await until('the agent has it', () => states.some((state) => namesOf(state).includes(name)));
    await mend(old);
    t.is(await stale, 503);
    await until('it has stepped down', async () => !(await leads(old)));
    t.deepEqual(namesOf(await client.list()), admitted);
  }
  const follower =
    all[
      (
        await Promise.all(
          all.map((each) =>
            each.client.list().then(
              () => leads(each),
              () => true,
            ),
          ),
        )
      ).indexOf(false)
    ];
  t.deepEqual(namesOf(JSON.parse((await follower.cli('tenant', 'list', '--json')).stdout)), admitted);
});

test('without a quorum nothing is admitted and hosts are told nothing, and then all comes back', async (t) => {
  const etcd = await startEtcd(t);
  const { all, leaderAmong, client } = await startThree(t, etcd);
  await client.add(tenant('db'));
  await etcd.members[0].kill();
  await client.add(tenant('web'));
  const states = [];
  const agent = new AgentChannel({ name: 'h1', endpoints: all.map(({ agents }) => agents) }, console);
  t.teardown(() => agent.close());
  agent.listen(toAgentSchema, ({ state }) => states.push(state));
  // A host hears of a tenant only once the switch has the weight for it.
  await until('the agent is served', () => states.at(-1)?.tenants.length === 2);
  states.splice(0, states.length - 1);

  await etcd.members[1].kill();
  await t.throwsAsync(client.add(tenant('late'), 'key'), { instanceOf: Unavailable });
  await t.throwsAsync(client.list(), { message: /no quorum/ });
  t.true(states.every((state) => namesOf(state).join() === 'db,web'));
  etcd.start(0);
  await leaderAmong(all);
  await client.add(tenant('late'), 'key');
  t.deepEqual(namesOf(await client.list()), ['db', 'web', 'late']);
});

test('state moves from lmdb to etcd and back, and a large change is whole even if its writer stops halfway', async (t) => {
  const [{ urls }, file] = [await startEtcd(t), scratch(t)];
  const first = await startAllocator(t, FABRIC);
  await first.client.addAll(Array.from({ length: 300 }, (_, i) => tenant(`t${i}`)));
  const exported = async (...place) => JSON.parse((await qshare(['store', 'export', ...place])).stdout);
  const backup = await exported('--state-dir', first.file('state'));
  t.is((await qshare(['store', 'import', file('one.json', backup), '--etcd', urls.join()])).status, 0);
  await qshare([
    'store',
    'import',
    file('two.json', await exported('--etcd', urls.join())),
    '--state-dir',
    file('state'),
  ]);
  t.deepEqual(await exported('--state-dir', file('state')), backup);

  // As a writer leaves it that has sealed a change and applied none of it.
  const put = (key, value) =>
    fetch(`${urls[0]}/v3/kv/put`, {
      method: 'POST',
      body: JSON.stringify({ key: btoa(`/half/${key}`), value: btoa(value) }),
    });
  await Promise.all([
    put('data/gone', '1'),
    put('pending/0', '[["data/a","2"]]'),
    put('pending/1', '[["data/gone",null]]'),
  ]);
  const backend = new EtcdBackend({ members: urls, prefix: '/half/' });
  t.teardown(() => backend.close());
  t.deepEqual([...(await backend.read())], [['gone', '1']]);
  await put('sealed', '2');
  t.deepEqual([...(await backend.read())], [['a', '2']]);
  await new Promise((resolve) => backend.election.campaign(({ leading }) => leading && resolve()));
  await backend.commit(new Map([['a', '3']]));
  t.deepEqual([...(await backend.read())], [['a', '3']]);
});
