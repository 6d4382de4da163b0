// Fails each of the module's allocations in turn, with the switches that test/support/variants.js gives it.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { KmodDatapath } from '../../dist/agent/datapath/kmod.js';
import { encodePolicy } from '../../dist/agent/datapath/steering.js';
import { attempt, run } from '../../dist/system/programs.js';
import { ipv4, virtio } from '../support/frames.js';
import { leakedObjects } from '../support/kmemleak.js';
import { SELF, setPorts } from '../support/ports.js';
import { HOST, PEER, PLACE, POLICY, rateMapOf, SIBLING, STEERING, STRAY, TENANT } from '../support/module.js';
import { ifindexOf, ip, kernelComplaints, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const parameter = (name) => `/sys/module/qshare/parameters/${name}`;
const get = (name) => readFileSync(parameter(name), 'utf8').trim();
const set = (name, value) => writeFileSync(parameter(name), String(value));
const SITES = get('sites').split(' ');
const AT_LOAD = SITES.filter((site) => /KMEM_CACHE|:register_|:genl_register/.test(site));
const ON_PACKETS = SITES.filter((site) =>
  /^(announce|datagram|dequeue|skb)\.c:|^lanes\.c:kmem_cache_zalloc/.test(site),
);
const neverFailed = () => SITES.filter((_, i) => get('failed').split(',')[i] === '0');
let datapath;

test('a load that runs out of memory leaves nothing behind', async (t) => {
  await run('rmmod', ['qshare']);
  let failures = 0;
  while ((await attempt('insmod', ['/run/guest/qshare.ko', `countdown=${failures}`])).status) failures++;
  set('countdown', -1);
  t.is(failures, AT_LOAD.length);
});

test('a command that runs out of memory says so, and changes nothing', async (t) => {
  datapath = await KmodDatapath.open();
  writeFileSync('/proc/sys/net/ipv6/conf/default/disable_ipv6', '1');
  await ip(
    '',
    'link add br0 up type bridge mcast_snooping 0',
    'link add up0 numtxqueues 3 type veth peer name far0',
    'link add up1 numtxqueues 2 type veth peer name far1',
    'tuntap add tap0 mode tap vnet_hdr',
    // With another port, the uplink gets a clone of what the bridge floods, which must be copied to be tagged.
    'link add side0 type veth peer name side1',
    ...['side0', 'up0', 'tap0'].map((name) => `link set dev ${name} master br0 up`),
    ...['far0', 'side1'].map((name) => `link set dev ${name} up`),
  );
  const [up0, up1, tap] = ['up0', 'up1', 'tap0'].map(ifindexOf);
  const hostWith = (...links) => ({
    ...HOST,
    uplink: up0,
    links: links.map((ifindex) => ({ ifindex, speedBps: 1e9, framingBytes: 24 })),
  });
  const settings = async () => {
    const installed = await datapath.read();
    const rest = installed.host && [datapath.readPolicy(), datapath.readAddresses()];
    return inspect([installed, ...(await Promise.all(rest ?? []))], { depth: null });
  };
  // Each change comes both before and after there is a qdisc, whose queues need parts of every object.
  for (const change of [
    () => datapath.setHost(hostWith(up0)),
    () => datapath.setTenant({ ...TENANT, name: 'other' }),
    () => datapath.setVm({ ifindex: STRAY, tenant: 'other', label: 'stray' }),
    () => datapath.startQueueing(up0),
    () => datapath.setTenant({ ...TENANT, limited: true, guaranteeBps: 1e6, quietBps: 1000 }),
    () => datapath.setVm({ ifindex: tap, tenant: TENANT.name, label: 'tap0', steering: STEERING }),
    () => datapath.setRateMap(rateMapOf(1e6)),
    () => datapath.setRateMap(rateMapOf(1e6, 2)),
    () => datapath.setHost(hostWith(up0, up1)),
    () => datapath.startQueueing(up1),
    () => datapath.setPolicy(encodePolicy(POLICY)),
    () => datapath.readPolicy(),
    () => datapath.setAddresses([SIBLING, { ...SIBLING, address: '10.0.0.9' }, { ...SIBLING, address: '10.0.0.8' }]),
  ]) {
    const before = await settings();
    for (let countdown = 0; ; countdown++) {
      set('countdown', countdown);
      const error = await change().then(
        () => undefined,
        (failure) => failure,
      );
      const hasFailed = get('countdown') === '-1';
      set('countdown', -1);
      t.is(error?.code, hasFailed ? 'ENOMEM' : undefined, `${change} after ${countdown}`);
      if (!hasFailed) break;
      t.is(await settings(), before, `${change} after ${countdown}`);
    }
  }
  t.deepEqual(
    neverFailed().filter((site) => !AT_LOAD.includes(site)),
    ON_PACKETS,
  );
});

test('packets that find no memory harm nothing', async (t) => {
  const burst = Array(8).fill(virtio(ipv4({ protocol: 6, length: 30_000 }), { mss: 1460 }));
  // A VM that passes its quiet rate is announced, if anyone listens.
  datapath.watchBusy(() => {});
  t.teardown(() => datapath.close());
  await datapath.setAddresses([PLACE]);
  // A lane to a peer's port makes claims, and a new map makes the lane afresh.
  for (const [index, site] of SITES.entries()) {
    if (!ON_PACKETS.includes(site)) continue;
    await datapath.setRateMap(undefined);
    set('always', index);
    await setPorts(datapath, [{ speedBps: 1e6, quietBps: 1000, arbiters: [PEER.id] }], { peers: [SELF, PEER] });
    await until(`${site} has failed`, async () => {
      await wire('', ['tap', 'tap0'], burst);
      return get('failed').split(',')[index] !== '0';
    });
  }
  set('always', -1);
  t.deepEqual(neverFailed(), AT_LOAD);
});

test('the kernel has nothing to report afterwards', async (t) => {
  await ip('', ...['br0', 'up0', 'up1', 'side0', 'tap0'].map((name) => `link del ${name}`));
  await run('rmmod', ['qshare']);
  t.deepEqual(await leakedObjects(), []);
  t.deepEqual(await kernelComplaints(), []);
});
