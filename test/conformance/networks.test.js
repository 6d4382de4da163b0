// VMs that are bridged, routed, or behind VXLAN, on  h1 ── tor1 ── h2.
import test from 'ava';
import { readFileSync, writeFileSync } from 'node:fs';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode, ipv4 } from '../support/frames.js';
import { ping, ratesOf, startFlows, startLab, stopFlows } from '../support/labs.js';
import { capture, wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

const CONTROL_DSCP = 48;
const FORGED_WITH_CE = String((46 << 2) | 3);

for (const network of ['bridged', 'routed', 'vxlan']) {
  test(`${network} VMs are tagged, and IPv4 and IPv6 share their budget`, async (t) => {
    const tenants = ['own', 'held'].map((name, i) => tenantOf(name, (2 - i) * 8e6, { h1: 1, h2: 1 }));
    // Nobody is rebound while the test runs.
    const lab = await startLab(racksFile([2], { device: { queues: 2 } }), tenants, {
      network,
      intervalMs: 3_600_000,
      promotion: 'periodic',
      probing: 'off',
    });
    t.teardown(lab.stop);
    async function assertPingsHave(dscp) {
      const stopCapture = await capture(lab.switches.tor1.netns, 'swp1', { filter: 'greater 1000' });
      for (const address of [lab.vm('own', 'h2').ip, lab.vm('own', 'h2').ip6]) {
        t.is((await ping(lab.vm('own', 'h1'), address, '-c', '1', '-s', '1000', '-Q', FORGED_WITH_CE)).length, 1);
      }
      const packets = (await stopCapture()).map(decode);
      if (network !== 'vxlan') return t.like(packets, Array(2).fill({ dscp, ecn: 3, sound: true }));
      // A tunnel carries CE inside, and ECT(0) outside.
      t.like(packets, Array(2).fill({ dscp, ecn: 2, sound: true }));
      t.like(
        packets.map(({ payload }) => decode(payload.subarray(16))),
        Array(2).fill({ dscp: 46, ecn: 3, sound: true }),
      );
    }
    await assertPingsHave(CONTROL_DSCP);
    const { fabric } = lab.description;
    writeFileSync(fabric, JSON.stringify({ ...JSON.parse(readFileSync(fabric, 'utf8')), expressShare: 0 }));
    await lab.allocator.reload();
    const { dscp } = await until('the hosts have the new file', async () => {
      const { hosts, tenants } = await lab.allocator.status();
      return hosts.every(({ current }) => current) && tenants.find(({ name, enforced }) => name === 'own' && enforced);
    });
    await assertPingsHave(dscp);

    const path = { from: lab.vm('held', 'h1'), to: lab.vm('held', 'h2'), mtu: network === 'vxlan' ? 1450 : 1500 };
    const flows = await startFlows(path, { ...path, ipv6: true });
    const [four, six] = await ratesOf(flows, 2);
    stopFlows(...flows);
    t.true(four > 0 && six > 0 && Math.abs((four + six) / 8e6 - 1) < 0.12, `${four} and ${six}`);
    const { vms } = await lab.agent('h2').list();
    t.true(vms.find(({ tenant }) => tenant === 'held').counters.rxBytes > 2e6);
  });
}

test("a promotion changes no flow's outer port, and a pair's flows have different ones", async (t) => {
  const lab = await startLab(
    racksFile([2], { device: { queues: 2 } }),
    [tenantOf('first', 16e6, { h1: 1, h2: 1 }), tenantOf('db', 8e6, { h1: 1, h2: 1 })],
    {
      network: 'vxlan',
      intervalMs: 3_600_000,
      promotion: 'periodic',
    },
  );
  t.teardown(lab.stop);
  const [from, to] = [lab.vm('db', 'h1'), lab.vm('db', 'h2')];
  const frames = [1, 2, 3, 4, 5, 6].map((port) =>
    ipv4({ from: from.ip, to: to.ip, fromMac: from.mac, toMac: to.mac, length: 1000, port }),
  );
  await ping(from, to.ip, '-c', '1');
  async function outerPorts() {
    const stop = await capture(lab.switches.tor1.netns, 'swp1', { filter: 'greater 1000' });
    await wire(from.netns, ['send', 'eth0'], frames);
    return (await stop()).map((frame) => decode(frame).payload.readUInt16BE(0));
  }
  t.is((await lab.tenant('db')).queue, 'shared');
  const before = await outerPorts();
  await lab.allocator.remove('first');
  await lab.untilDedicated('db');
  t.deepEqual(await outerPorts(), before);
  t.is(new Set(before).size, frames.length);
});
