// The same work done three ways, and not at all, between the taps v0, v1… and the uplink up0.
//
// Each is given { tenants, speedBps, shared } by `set`, as often as wanted, and says by `counted` how many packets or
// frames it has counted for them. Every tenant has one VM, and an equal part of the link. With `isReceiving`, v0 and up0
// change roles, so that frames which are written to v0 arrive for a VM.
import { existsSync, writeFileSync } from 'node:fs';
import { openDatapath } from '../../dist/agent/datapath/choose.js';
import { isVirtual } from '../../dist/agent/datapath/steering.js';
import { burstBytes } from '../../dist/switches/linux/layout.js';
import { attempt, run } from '../../dist/system/programs.js';
import { ifindexOf, tc } from '../../test/support/sandbox.js';
import { install, kernelStateOf } from '../../test/support/steering.js';

export const DSCP = 7;
export const CONTROL_DSCP = 48;
const range = (length) => Array.from({ length }, (_, i) => i);
const tapOf = (i, isReceiving) => (isReceiving && !i ? 'up0' : `v${i}`);
const nft = (input, ...words) => run('nft', words, { input });

export function quieten() {
  writeFileSync('/proc/sys/net/ipv6/conf/default/disable_ipv6', '1');
  if (existsSync('/proc/sys/net/bridge/bridge-nf-call-iptables'))
    writeFileSync('/proc/sys/net/bridge/bridge-nf-call-iptables', '0');
}

/** One hash lookup leads to a tenant's own chain, which counts, tags and names its class. HTB needs no filter. */
function stock() {
  let known;
  return {
    async set({ tenants, speedBps, shared, isReceiving, leaf = 'pfifo limit 1000' }) {
      if (known !== `${tenants} ${isReceiving}`) {
        const tag = (i) =>
          `meta priority set 1:${(i + 16).toString(16)} ip dscp set ${DSCP} accept; ip6 dscp set ${DSCP};`;
        const chains = range(tenants).map((i) => `chain t${i} { counter ${isReceiving ? 'accept;' : tag(i)} }`);
        const map = range(tenants).map((i) => `${ifindexOf(tapOf(i, isReceiving))} : goto t${i}`);
        const match = isReceiving ? 'iif "v0" oif' : 'oif "up0" iif';
        const forward = `chain out { type filter hook forward priority 0; ${match} vmap { ${map.join(', ')} }; }`;
        await nft(`flush ruleset\ntable bridge peer {\n${chains.join('\n')}\n${forward}\n}\n`, '-f', '-');
      }
      const bps = Math.round(speedBps / tenants);
      const rates = (rate, ceil) =>
        `rate ${rate}bit burst ${burstBytes(rate)} ceil ${ceil}bit cburst ${burstBytes(ceil)} quantum 65536`;
      await attempt('tc', ['qdisc', 'del', 'dev', 'up0', 'root']);
      known = `${tenants} ${isReceiving}`;
      if (isReceiving) return;
      await tc(
        '',
        'qdisc add dev up0 root handle 1: htb',
        `class add dev up0 parent 1: classid 1:1 htb ${rates(speedBps, speedBps)}`,
        ...range(tenants).flatMap((i) => [
          `class add dev up0 parent 1:1 classid 1:${(i + 16).toString(16)} htb ${rates(bps, shared ? bps : speedBps)}`,
          ...(leaf.startsWith('pfifo') ? [] : [`qdisc add dev up0 parent 1:${(i + 16).toString(16)} ${leaf}`]),
        ]),
      );
    },
    counted: async () =>
      [...(await nft('', 'list', 'ruleset')).matchAll(/packets (\d+)/g)].reduce(
        (sum, [, count]) => sum + Number(count),
        0,
      ),
    async remove() {
      await nft('', 'flush', 'ruleset');
      await attempt('tc', ['qdisc', 'del', 'dev', 'up0', 'root']);
    },
  };
}

/** What the allocator would send. Each tenant has one more VM, at `siblingMac`, so each packet's destination is looked up. */
function stateOf({ tenants, speedBps, shared, isExpress, siblingMac = '02:00:00:00:00:02' }) {
  const bps = Math.round(speedBps / tenants);
  const terms = { dscp: DSCP, reservationBps: bps, guaranteeBps: bps, limited: shared };
  // The least allowance refuses a flow's first packet, after which it counts as large.
  terms.express = isExpress ? { bps, burstBytes: 64 << 10 } : { bps: 1000, burstBytes: 1 };
  return {
    uplink: { speedBps, systemBps: Math.round(speedBps / 20) },
    unreservedDscp: 9,
    steering: { controlDscp: CONTROL_DSCP, keptDscps: [], isGateway: false, gatewayMacs: [], routes: [], hostIps: {} },
    tenants: range(tenants).map((i) => ({
      name: `t${i}`,
      ...terms,
      covers: { vms: { other: [siblingMac] }, hosts: [] },
    })),
  };
}

async function qshare(name) {
  const datapath = await openDatapath(name);
  let [taps, uplink, isReceiving] = [[], 0, false];
  return {
    datapath,
    async set(terms) {
      if (uplink) await datapath.stopQueueing(uplink);
      if (uplink && isReceiving !== Boolean(terms.isReceiving)) {
        await datapath.clear();
        taps = [];
      }
      isReceiving = Boolean(terms.isReceiving);
      uplink = ifindexOf(isReceiving ? 'v0' : 'up0');
      const [state, areTapsNew] = [stateOf(terms), taps.length !== terms.tenants];
      const tapAt = (label, i) => ({ ifindex: ifindexOf(label), tenant: `t${i}`, label, learnsIps: true });
      if (areTapsNew) taps = range(terms.tenants).map((i) => tapAt(tapOf(i, isReceiving), i));
      const wanted = kernelStateOf(state, taps);
      await datapath.setHost({ ...state.uplink, uplink, dscpPool: [DSCP, 9, 63] });
      await install(datapath, {
        ...wanted,
        tenants: wanted.tenants.map((tenant) => ({ ...tenant, quietBps: 0 })),
        ...(!areTapsNew && { vms: [], addresses: [] }),
      });
      await datapath.startQueueing(uplink);
    },
    counted: async () =>
      (await datapath.readVms())
        .filter(({ ifindex }) => !isVirtual(ifindex))
        .reduce((sum, { counters }) => sum + counters.txPackets + counters.rxPackets, 0),
    async remove() {
      await datapath.stopQueueing(uplink);
      await datapath.clear();
      datapath.close();
    },
  };
}

export const ENFORCERS = {
  bare: () => ({ set: () => {}, remove: () => {} }),
  stock,
  kmod: () => qshare('kmod'),
  bpf: () => qshare('bpf'),
};
