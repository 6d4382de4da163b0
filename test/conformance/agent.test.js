// The agent's loop and its reconciliation, on a real datapath, with this test in the allocator's place.
import test from 'ava';
import { listInterfaces } from '../../dist/agent/datapath/netlink/route.js';
import { LinkQdiscs } from '../../dist/agent/links/qdiscs.js';
import { reconcile } from '../../dist/agent/reconcile.js';
import { AddressTable } from '../../dist/agent/steering/table.js';
import { Page } from '../../dist/protocol/rosters.js';
import { scratch } from '../support/cli.js';
import { kernelDscps, startAgent, stateOf } from '../support/lone-agent.js';
import { datapath } from '../support/one-host.js';
import { ip, tc } from '../support/sandbox.js';
import { until } from '../support/until.js';

async function reconcileTo(dscps, attachments, through = datapath) {
  const goal = {
    state: stateOf(dscps),
    attachments: new Map(Object.entries(attachments).map(([name, tenant]) => [name, { tenant }])),
    qdiscs: new LinkQdiscs(datapath, { memory: {} }, false),
    table: new AddressTable(datapath),
    places: [],
  };
  return reconcile(through, await datapath.read(), await listInterfaces(), goal);
}

test('reconciling changes what differs, and then nothing', async (t) => {
  const wanted = [
    { db: 7, web: 9 },
    { vm1: 'db', vm2: 'web' },
  ];
  const { changes, enforced } = await reconcileTo(...wanted);
  t.true(enforced);
  t.deepEqual(
    changes.filter((change) => /tached/.test(change)),
    ['attached vm2 to web', 'detached tap0'],
  );
  t.deepEqual((await reconcileTo(...wanted)).changes, []);
  t.deepEqual((await reconcileTo({ db: 63 }, { vm1: 'db' })).changes, [
    'set tenant db to DSCP 63, unlimited',
    'detached vm2',
    'removed tenant web',
  ]);
});

test('a tenant that the kernel refuses holds up no other, and the state is not confirmed', async (t) => {
  const refusing = new Proxy(datapath, {
    get:
      (_, method) =>
      (settings, ...rest) =>
        settings?.name === 'bad' ? Promise.reject(new Error('no room')) : datapath[method](settings, ...rest),
  });
  t.like(await reconcileTo({ bad: 63, web: 9 }, {}, refusing), {
    enforced: false,
    problems: [{ code: 'failing', message: 'no room' }],
  });
  t.deepEqual(await kernelDscps(), { web: 9 });
});

test('an agent adopts what it finds, confirms a state once it is in force, and ignores an older one', async (t) => {
  const { agent, allocator } = await startAgent(scratch(t)('state'));
  t.teardown(() => agent.stop());
  t.like(allocator.reports.at(-1), { enforced: false, generation: undefined });
  t.deepEqual(await kernelDscps(), { db: 7 });

  const newest = { epoch: 2, serial: 5 };
  allocator.tell(stateOf({ db: 9 }, newest));
  t.like(await until('it confirms', () => allocator.reports.find(({ enforced }) => enforced)), {
    generation: newest,
    tenants: [{ name: 'db', attached: 2 }],
  });
  t.deepEqual(await kernelDscps(), { db: 9 });

  for (const older of [
    { epoch: 2, serial: 4 },
    { epoch: 1, serial: 9 },
  ])
    allocator.tell(stateOf({ db: 63 }, older));
  await agent.list();
  t.deepEqual([await kernelDscps(), allocator.reports.at(-1).generation], [{ db: 9 }, newest]);
});

test('an agent asks for a page of a roster that it lacks, and puts its addresses into the kernel', async (t) => {
  const { agent, allocator } = await startAgent(scratch(t)('state'));
  t.teardown(() => agent.stop());
  const macOf = (i) => `52:54:00:00:01:${i.toString(16).padStart(2, '0')}`;
  const members = Array.from({ length: 128 }, (_, i) => ({
    name: `h${i + 2}`,
    ips: [],
    site: 0,
    macs: [],
    vms: [macOf(i)],
  }));
  const page = new Page({ members });
  const steering = { controlDscp: 48, keptDscps: [], isGateway: false, gatewayMacs: [], routes: [], hostIps: {} };
  const state = { ...stateOf({ db: 9 }), steering };
  state.tenants[0].roster = { pages: [page.id], covers: 'vms' };
  allocator.tell(state);
  t.like(allocator.reports.at(-1), { lacksPages: true, generation: undefined });

  allocator.tell(state, { [page.id]: page.packed });
  t.like(await until('it confirms', () => allocator.reports.find(({ enforced }) => enforced)), {
    lacksPages: undefined,
  });
  t.true(JSON.stringify(await datapath.readAddresses()).includes(macOf(127)));
});

test('with no allocator, an agent enforces its stored state, and repairs without waiting for the interval', async (t) => {
  const stateDir = scratch(t)('state');
  const first = await startAgent(stateDir);
  first.allocator.tell(stateOf({ db: 9 }));
  await first.agent.stop();
  await datapath.stopQueueing((await datapath.read()).host.settings.uplink);
  await datapath.clear();

  const { agent, allocator } = await startAgent(stateDir);
  t.teardown(() => agent.stop());
  t.deepEqual(await kernelDscps(), { db: 9 });
  await tc('', 'qdisc del dev up0 root');
  await until('the qdisc is back', async () => (await datapath.read()).host.queueing);
  await ip('', 'link del vm1', 'link add vm1 type veth peer name in1');
  await until('the new vm1 is attached', async () => (await datapath.read()).vms.some(({ label }) => label === 'vm1'));
  t.true(allocator.reports.at(-1).enforced);
});
