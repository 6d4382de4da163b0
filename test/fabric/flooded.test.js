// Frames that no DSCP can steer, against a guarantee on each level of switch. Tenant "calm" sends from h1 to h3.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { ethernet, ipv4 } from '../support/frames.js';
import { ratesOf, startFlows, startLab } from '../support/labs.js';
import { IS_LONG } from '../support/long.js';
import { flood, macOf } from '../support/sandbox.js';

const SPEED_BPS = process.env.QSHARE_GUEST ? 20e6 : 100e6;
const CALM_BPS = 0.7 * SPEED_BPS;
const TENANTS = [tenantOf('calm', CALM_BPS, { h1: 1, h3: 1 }), tenantOf('bully', SPEED_BPS / 10, { h2: 1, h3: 1 })];

for (const driver of ['static', 'fifo', ...(IS_LONG ? ['linux'] : [])]) {
  test(`${driver}: a flood of PPPoE, multicast and ARP from another host takes no guarantee`, async (t) => {
    const lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit`, device: { driver } }), TENANTS);
    t.teardown(lab.stop);
    const [from, to] = ['h2', 'h3'].map((host) => lab.vm('bully', host));
    const [fromMac, toMac] = await Promise.all([from, to].map(({ netns }) => macOf(netns, 'eth0')));
    const frames = [
      ethernet(0x8864, Buffer.alloc(1400), { fromMac, toMac }),
      ethernet(0x0806, Buffer.alloc(1400), { fromMac, toMac }),
      ipv4({ fromMac, broadcast: true, from: from.ip, to: '239.1.1.1', length: 1400 }),
    ];
    t.teardown(flood(from.netns, 'eth0', (1.5 * SPEED_BPS) / 8 / 1414, frames));
    await sleep(1000);
    const [flow] = await startFlows({ from: lab.vm('calm', 'h1'), to: lab.vm('calm', 'h3') });
    t.teardown(() => flow.stop());
    const [bps] = await ratesOf([flow], 3, 1.5);
    t.log({ share: bps / CALM_BPS });
    t.true(bps >= 0.97 * CALM_BPS);
  });
}
