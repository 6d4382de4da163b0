// The rates that a datapath gives floods.
import test from 'ava';
import { decode, ethernet, ipv4, ipv6 } from '../support/frames.js';
import { attach, countersOf, setSpeed, setTenant, through } from '../support/one-host.js';
import { arrivingBps, markedAs, near } from '../support/ports.js';
import { flood } from '../support/sandbox.js';

const ratesOf = (marks, seconds) => arrivingBps(marks.map(markedAs), seconds);

function floodFromBoth(t, pps, length) {
  for (const mark of [1, 2]) t.teardown(flood('', `in${mark}`, pps, [ipv4({ length, mark })]));
}

test("frames that no DSCP can steer go untagged, and ARP within its VM's and its tenant's allowances", async (t) => {
  const frames = [
    ethernet(0x88b5, Buffer.alloc(100)),
    ipv4({ dscp: 9, broadcast: true }),
    ipv4({ dscp: 9, vlans: [0x8100, 0x8100, 0x8100] }),
    ipv6({ dscp: 9, protocol: 58, port: 136 << 8 }),
  ];
  t.deepEqual(
    (await through('in1', frames)).map((frame) => decode(frame).dscp ?? 0),
    [0, 0, 0, 0],
  );

  await setTenant({ untaggedBps: 400e3 });
  t.teardown(flood('', 'in1', 2000, [ethernet(0x0806, Buffer.alloc(100))]));
  near(t, (await ratesOf([0], 2))[0], 400e3 + 32e3, 0.15);
  t.true((await countersOf('vm1')).untaggedDrops > 0);
});

test('IPv4, IPv6, VLANs, fragments and other frames share one budget', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6 });
  const length = 1400;
  t.teardown(
    flood('', 'in1', 600, [
      ipv4({ length }),
      ipv6({ length }),
      ipv4({ length, vlans: [0x8100] }),
      ipv4({ length, fragment: 0x2001 }),
      ethernet(0x88b5, Buffer.alloc(length)),
    ]),
  );
  near(t, (await ratesOf([0], 3))[0], 2e6, 0.1);
});

test('a stream of one-packet flows does not starve a bulk flow in the same lane', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6 });
  const pps = 2e6 / 8 / 1414;
  const singles = Array.from({ length: 2000 }, (_, i) => ipv4({ length: 1400, port: 1000 + i, mark: 1 }));
  t.teardown(flood('', 'in1', 1.05 * pps, singles));
  t.teardown(flood('', 'in1', pps, [ipv4({ length: 1400, mark: 2 })]));
  for (const bps of await ratesOf([1, 2], 2)) t.true(bps > 0.2 * 2e6, `${bps} bit/s`);
});

test("a shared tenant's VMs are held to the reservation together", async (t) => {
  await setTenant({ limited: true, guaranteeBps: 2e6, reservationBps: 2e6 });
  await attach('vm2');
  floodFromBoth(t, 300, 1400);
  for (const bps of await ratesOf([1, 2], 3)) near(t, bps, 1e6, 0.1);
});

test("the host's own traffic keeps its share, and takes no more", async (t) => {
  await setSpeed(4e6);
  await setTenant({ reservationBps: 3.8e6 });
  floodFromBoth(t, 500, 1400);
  const [tenant, system] = await ratesOf([1, 2], 3);
  near(t, system / (system + tenant), 0.05, 0.2);
});

test('tenants of 1 Mbit/s and 5 Gbit/s are both served', async (t) => {
  await setSpeed(10e9);
  await setTenant({ reservationBps: 5e9, guaranteeBps: 5e9 });
  await setTenant({ name: 'tiny', dscp: 9, reservationBps: 1e6, guaranteeBps: 1e6, limited: true });
  await attach('vm2', 'tiny');
  floodFromBoth(t, 500, 1486);
  const [huge, tiny] = await ratesOf([1, 2], 3);
  near(t, huge, 500 * 12_000, 0.1);
  near(t, tiny, 1e6, 0.1);
});
