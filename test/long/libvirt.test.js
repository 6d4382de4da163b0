// Real libvirtd starts and migrates VMs of a tenant with `vms: auto`, beside a neighbour.   h1, h2 ── tor1 ── h3
//
// tiny1 floods tiny2, which is on h3 and is paused. The neighbour sends from h1 and from h2 to h3, so the link to h3 is full.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from '../support/fabrics.js';
import { startFlows, startLab, stopFlows } from '../support/labs.js';
import { startLibvirtd } from '../support/libvirtd.js';
import { capture, kernelComplaints } from '../support/sandbox.js';
import { until } from '../support/until.js';

const SPEED_BPS = 10e6;
/** Best effort would give tiny1 less than half of its guarantee. */
const [SHOP_BPS, NEIGHBOUR_BPS] = [0.55 * SPEED_BPS, 0.35 * SPEED_BPS];
const PATIENCE_MS = 300_000;

function bpsIn(frames, fromMs, seconds) {
  const within = frames.filter(({ atMs }) => atMs >= fromMs && atMs < fromMs + 1000 * seconds);
  return (8 * within.reduce((sum, { wireLength }) => sum + wireLength, 0)) / seconds;
}

test('a VM that libvirt starts is guaranteed within two seconds, and a live migration leaves one reservation', async (t) => {
  t.timeout(60 * 60_000);
  const neighbour = tenantOf('neighbour', NEIGHBOUR_BPS, { h1: 1, h2: 1, h3: 1 });
  const lab = await startLab(racksFile([3], { speed: `${SPEED_BPS}bit` }), [neighbour], { intervalMs: 4000 });
  t.teardown(lab.stop);
  const [h1, h2, h3] = await Promise.all(['h1', 'h2', 'h3'].map((name) => startLibvirtd(t, lab, name)));
  await lab.allocator.add({ name: 'shop', vms: 'auto', guarantee: SHOP_BPS });
  const reach = (...hosts) =>
    until(
      `shop is on ${hosts}`,
      async () => {
        const shop = await lab.tenant('shop');
        return Object.keys(shop.hosts).sort().join() === hosts.join() && shop.enforced && shop;
      },
      PATIENCE_MS,
    );
  await h3.create(2, 'shop', '--paused');
  await reach('h3');

  const to = lab.vm('neighbour', 'h3');
  const flows = await startFlows(
    ...['h1', 'h2'].map((host) => ({ from: lab.vm('neighbour', host), to, streams: 4, seconds: 900 })),
  );
  t.teardown(() => stopFlows(...flows));
  const listen = (filter) => capture(lab.switches.tor1.netns, 'swp3', { filter, bytes: 64, direction: 'out' });
  const [stopShop, stopNeighbour] = [await listen('udp port 9'), await listen(`dst host ${to.ip}`)];
  await sleep(2000);
  const startMs = Date.now();
  await h1.create(1, 'shop');
  const startedMs = Date.now();
  await reach('h1', 'h3');
  const enforcedMs = Date.now();
  await until(
    'it sends',
    async () => (await lab.agent('h1').list()).vms.some((vm) => vm.interface === 'tiny1' && vm.counters.txPackets),
    PATIENCE_MS,
  );
  await sleep(5000);

  await h1.virsh('migrate', '--live', '--p2p', 'tiny1', h2.uri, '--migrateuri', `tcp://${lab.hosts.h2.ip}`);
  const movedMs = Date.now();
  const { vms, links } = await reach('h2', 'h3');
  await sleep(5000);
  const endMs = Date.now();
  const [shop, neighbours] = [await stopShop(), await stopNeighbour()];

  const seconds = Array.from({ length: (endMs - startMs) / 1000 }, (_, i) => startMs + 1000 * i);
  const shares = {
    enforcedAfterMs: enforcedMs - startedMs,
    first: bpsIn(shop, shop[0].atMs + 1000, 1) / SHOP_BPS,
    moved: bpsIn(shop, movedMs + 1000, 3) / SHOP_BPS,
    neighbour: Math.min(...seconds.map((atMs) => bpsIn(neighbours, atMs, 1))) / NEIGHBOUR_BPS,
  };
  t.log(shares);
  t.true(shares.enforcedAfterMs < 2000);
  t.true(shares.first >= 0.97 && shares.moved >= 0.97 && shares.neighbour >= 0.97);
  t.deepEqual(
    [vms, links.map(({ ends, reserved }) => [ends[0], reserved]).sort()],
    [
      2,
      [
        ['h2:eth0', SHOP_BPS],
        ['h3:eth0', SHOP_BPS],
      ],
    ],
  );
  t.deepEqual(await kernelComplaints(), []);
});
