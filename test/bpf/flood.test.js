// On eBPF, txPackets counts what entered the qdisc, which is where a slow class splits GSO packets.
import test from 'ava';
import { ipv4, virtio } from '../support/frames.js';
import { countersOf, setTenant } from '../support/one-host.js';
import { wire } from '../support/sandbox.js';

const [PACKETS, FRAMES] = [400, 44];

async function floodAt(guaranteeBps) {
  await setTenant({ limited: true, guaranteeBps });
  const packet = virtio(ipv4({ protocol: 6, length: 40 + FRAMES * 1460 }), { mss: 1460 });
  await wire('', ['tap', 'tap0'], Array(PACKETS).fill(packet));
  const { txPackets, overflowDrops } = await countersOf('tap0');
  return { entered: txPackets / FRAMES, overflowDrops };
}

test("most of a slow VM's flood of GSO packets is dropped before it is split, and counted", async (t) => {
  const { entered, overflowDrops } = await floodAt(1e6);
  t.true(entered >= 4 && entered < PACKETS / 4, String(entered));
  t.true(overflowDrops >= PACKETS - entered, String(overflowDrops));
});

test('a VM that is no longer slow is left to its queue', async (t) => {
  await setTenant({ limited: true, guaranteeBps: 1e6 });
  t.like(await floodAt(20e6), { entered: PACKETS });
});
