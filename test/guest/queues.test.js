// What the module does with packets that wait behind a slow limiter.
import test from 'ava';
import { decode, ipv4, ipv6, virtio } from '../support/frames.js';
import { TENANT } from '../support/module.js';
import { countersOf, listen, setTenant } from '../support/one-host.js';
import { wire } from '../support/sandbox.js';
import { until } from '../support/until.js';

/** Gives what arrives, and the tap's counters, once every frame has left or been dropped. */
async function drain(packets) {
  const stop = await listen();
  await wire('', ['tap', 'tap0'], packets);
  const counters = await until('the queue is empty', async () => {
    const now = await countersOf('tap0');
    return now.txPackets + now.overflowDrops === now.offeredPackets && now;
  });
  return { arrived: (await stop()).map(decode), counters };
}

test.beforeEach(() => setTenant({ limited: true, guaranteeBps: 200e3 }));

for (const make of [ipv4, ipv6]) {
  test(`a queue that stays long marks ${make.name} packets that heed ECN, and counts the marks`, async (t) => {
    const { arrived, counters } = await drain(Array(40).fill(virtio(make({ length: 1400, ecn: 1 }))));
    const marked = arrived.filter(({ ecn }) => ecn === 3).length;
    t.true(arrived.length === 40 && arrived.every(({ dscp, sound }) => dscp === TENANT.dscp && sound));
    t.true(marked > 1 && marked < 20, String(marked));
    t.like(counters, { markedPackets: marked, overflowDrops: 0 });
  });
}

test('it drops those that do not', async (t) => {
  const { arrived, counters } = await drain(Array(40).fill(virtio(ipv4({ length: 1400 }))));
  t.true(arrived.length > 20 && arrived.length < 39 && arrived.every(({ ecn }) => ecn === 0));
  t.like(counters, { markedPackets: 0, overflowDrops: 40 - arrived.length });
});

test('a flood of GSO packets is dropped whole, and what is let through leaves as frames', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 1e6 });
  const packet = virtio(ipv4({ protocol: 6, length: 40 + 44 * 1460, ecn: 2 }), { mss: 1460 });
  const { arrived, counters } = await drain(Array(100).fill(packet));
  t.true(arrived.length >= 88 && arrived.length < 2200, String(arrived.length));
  t.deepEqual(new Set(arrived.map(({ frame }) => frame.wireLength)), new Set([1514]));
  t.is(arrived.length % 44, 0);
  t.like(counters, { txPackets: arrived.length, overflowDrops: 4400 - arrived.length });
});
