// VMs that are bridged, routed, or behind VXLAN, on  h1 ── tor1 ── h2.
import test from 'ava';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { decode } from '../support/frames.js';
import { ping, ratesOf, startFlows, startLab, stopFlows } from '../support/labs.js';
import { capture } from '../support/sandbox.js';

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
    const { dscp } = await lab.tenant('own');
    const stopCapture = await capture(lab.switches.tor1.netns, 'swp1', { filter: 'greater 1000' });
    for (const address of [lab.vm('own', 'h2').ip, lab.vm('own', 'h2').ip6]) {
      t.is((await ping(lab.vm('own', 'h1'), address, '-c', '1', '-s', '1000', '-Q', FORGED_WITH_CE)).length, 1);
    }
    const packets = (await stopCapture()).map(decode);
    if (network === 'vxlan') {
      // A tunnel carries CE inside, and ECT(0) outside.
      t.like(packets, Array(2).fill({ dscp, ecn: 2, sound: true }));
      t.like(
        packets.map(({ payload }) => decode(payload.subarray(16))),
        Array(2).fill({ dscp: 46, ecn: 3, sound: true }),
      );
    } else {
      t.like(packets, Array(2).fill({ dscp, ecn: 3, sound: true }));
    }

    const path = { from: lab.vm('held', 'h1'), to: lab.vm('held', 'h2'), mtu: network === 'vxlan' ? 1450 : 1500 };
    const flows = await startFlows(path, { ...path, ipv6: true });
    const [four, six] = await ratesOf(flows, 2);
    stopFlows(...flows);
    t.true(four > 0 && six > 0 && Math.abs((four + six) / 8e6 - 1) < 0.12, `${four} and ${six}`);
    const { vms } = await lab.agent('h2').list();
    t.true(vms.find(({ tenant }) => tenant === 'held').counters.rxBytes > 2e6);
  });
}
