// A datapath alone, on devices that are made afresh for each test of the file that imports this.
//
//   in1 ── vm1 ─┐
//   in2 ── vm2 ─┼─ br0 ── up0 ── far0        in1, in2 and far0 are the veths' other ends
//          tap0 ─┘
import test from 'ava';
import { existsSync, writeFileSync } from 'node:fs';
import { openDatapath } from '../../dist/agent/datapath/choose.js';
import { SOURCE_MAC } from './frames.js';
import { HOST, TENANT } from './module.js';
import { capture, DATAPATH, ifindexOf, ip, kernelComplaints, wire } from './sandbox.js';

export const datapath = await openDatapath(DATAPATH);
export const setTenant = (change) => datapath.setTenant({ ...TENANT, ...change });
export const setSpeed = (speedBps) =>
  datapath.setHost({ ...HOST, uplink: ifindexOf('up0'), speedBps, systemBps: speedBps / 20 });
export const attach = (label, tenant = TENANT.name) => datapath.setVm({ ifindex: ifindexOf(label), tenant, label });
export const countersOf = async (name) => (await datapath.read()).vms.find(({ label }) => label === name).counters;
export const listen = (device = 'far0') => capture('', device, { filter: `ether src ${SOURCE_MAC}` });

/** Sends frames, and gives those that reach the far end. */
export async function through(device, frames, how = 'send') {
  const stop = await listen();
  await wire('', [how, device], frames);
  return stop();
}

test.before(() => {
  writeFileSync('/proc/sys/net/ipv6/conf/default/disable_ipv6', '1');
  // Where the kernel has br_netfilter, the bridge would drop malformed packets before QShare saw them.
  for (const table of ['iptables', 'ip6tables']) {
    const path = `/proc/sys/net/bridge/bridge-nf-call-${table}`;
    if (existsSync(path)) writeFileSync(path, '0');
  }
});
test.after.always(() => writeFileSync('/proc/sys/net/ipv6/conf/default/disable_ipv6', '0'));

test.beforeEach(async () => {
  await ip(
    '',
    'link add br0 up type bridge mcast_snooping 0',
    'link add up0 txqueuelen 0 type veth peer name far0',
    ...[1, 2].map((n) => `link add vm${n} type veth peer name in${n}`),
    'tuntap add tap0 mode tap vnet_hdr',
    ...['up0', 'vm1', 'vm2', 'tap0'].flatMap((name) => [
      `link set dev ${name} master br0 up`,
      `link set dev ${name} type bridge_slave learning off`,
    ]),
    ...['far0', 'in1', 'in2'].map((name) => `link set dev ${name} up`),
  );
  await setSpeed(1e9);
  await datapath.startQueueing(ifindexOf('up0'));
  await setTenant();
  await attach('vm1');
  await attach('tap0');
});

test.afterEach.always(async (t) => {
  await ip('', ...['br0', 'up0', 'vm1', 'vm2', 'tap0'].map((name) => `link del ${name}`));
  await datapath.clear();
  t.deepEqual(await kernelComplaints(), []);
});
