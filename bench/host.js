import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { sections } from '../dist/cli/render/output.js';
import { formatRate } from '../dist/model/rate.js';
import { quantile, table } from './support/summary.js';

export const about = {
  title: 'A host',
  runs: 1,
  method:
    'This is in [guest time](lab.md#guest-time). A limiter is offered a third more than its rate for ten ' +
    'seconds. For the delay, three tenants saturate 1 Gbit/s with GSO packets, and small frames enter once a ' +
    "millisecond. Stock and eBPF have fq_codel leaves. The uplink is a dummy device, so a NIC's ring would add its " +
    'own delay.',
};

export const sandbox = { datapath: 'kmod', countInstructions: true };

const GSO = { bytes: 66 + 45 * 1448, wireBytes: 45 * 1514 };
const PLAIN = { bytes: 1500, wireBytes: 1500 };
const MARKS = 250;
const range = (length) => Array.from({ length }, (_, i) => i);

/** A shared tenant is offered a third more than its limit for ten seconds, on a link ten times as fast. */
async function limiterErrors(taps, enforcer) {
  const errors = {};
  for (const bps of [1e6, 10e6, 100e6, 1e9]) {
    const { bytes, wireBytes } = bps < 1e9 ? PLAIN : GSO;
    await enforcer.set({ tenants: 10, speedBps: 10 * bps, shared: true });
    const gapNs = (0.75 * wireBytes * 8e9) / bps;
    const run = (seconds) => taps.write({ taps: 1, bytes, count: 100 * Math.ceil((seconds * 1e7) / gapNs), gapNs });
    await run(0.5);
    const { sentAtStart, sentAtEnd, elapsedNs } = await run(10);
    errors[bps] = ((sentAtEnd - sentAtStart) * wireBytes * 8e9) / elapsedNs / bps - 1;
  }
  return errors;
}

/** Three tenants saturate 1 Gbit/s with GSO packets. Small frames enter by `tap`, about once a millisecond. */
async function delayP99Us(taps, tap) {
  const [{ capture, flood, tc }, { ipv4 }] = [
    await import('../test/support/sandbox.js'),
    await import('../test/support/frames.js'),
  ];
  await tc(
    '',
    'qdisc add dev probe1 clsact',
    `filter add dev probe1 ingress u32 match u32 0 0 action mirred ingress redirect dev ${tap}`,
  );
  const saturating = taps.write({
    taps: 3,
    bytes: GSO.bytes,
    count: 10_000,
    gapNs: (0.8 * GSO.wireBytes * 8e9) / 1e9,
  });
  const stops = await Promise.all(
    ['probe0', 'up0'].map((device) => capture('', device, { filter: 'udp', direction: 'out' })),
  );
  const stopFlood = flood(
    '',
    'probe0',
    997,
    range(MARKS).map((mark) => ipv4({ mark, length: 100, toMac: '02:00:00:00:00:02' })),
  );
  await sleep(2000);
  await stopFlood();
  const [sent, left] = await Promise.all(stops.map((stop) => stop()));
  await saturating;
  await tc('', 'qdisc del dev probe1 clsact');
  const delays = sent.map(
    (frame) =>
      left.find((out) => out.at(-1) === frame.at(-1) && out.atMs >= frame.atMs && out.atMs < frame.atMs + MARKS)?.atMs -
        frame.atMs || 0,
  );
  if (sent.length < 1000 || left.length < 0.995 * sent.length)
    throw new Error(`${left.length} of ${sent.length} small frames left`);
  return Math.round(1000 * quantile(delays, 0.99));
}

function kernelBytes() {
  const text = readFileSync('/proc/meminfo', 'utf8');
  return ['SUnreclaim', 'VmallocUsed', 'Percpu'].reduce(
    (sum, name) => sum + 1024 * new RegExp(`${name}: +(\\d+)`).exec(text)[1],
    0,
  );
}

async function retagUs(datapath) {
  const [tenant] = (await datapath.read()).tenants;
  const times = [];
  for (const i of range(1500)) {
    const startMs = performance.now();
    await datapath.setTenant({ ...tenant, dscp: i % 2 ? 7 : 9 });
    times.push(performance.now() - startMs);
  }
  return 1000 * quantile(times.slice(-200), 0.5);
}

async function scale(open) {
  const settled = () => sleep(2000).then(kernelBytes);
  const [before, enforcer] = [await settled(), await open()];
  await enforcer.set({ tenants: 10, speedBps: 10e9, shared: true });
  const [withTen, retag] = [await settled(), { 10: await retagUs(enforcer.datapath) }];
  await enforcer.set({ tenants: 1000, speedBps: 10e9, shared: true });
  const withVms = await settled();
  retag[1000] = await retagUs(enforcer.datapath);
  await enforcer.remove();
  return {
    retagUs: retag,
    memory: { perVm: (withVms - withTen) / 990, total: withVms - before },
  };
}

export default async function measure({ say }) {
  const [{ ENFORCERS }, { bridgeTaps }, { ip }] = await Promise.all(
    ['./support/enforcers.js', './support/taps.js', '../test/support/sandbox.js'].map((name) => import(name)),
  );
  const taps = await bridgeTaps(1000);
  await ip('', 'link add probe0 up type veth peer name probe1', 'link set dev probe1 up');
  const result = { ...(await scale(ENFORCERS.kmod)), limiters: {}, delayP99Us: {} };
  for (const system of ['kmod', 'stock', 'bpf']) {
    const enforcer = await ENFORCERS[system]();
    await enforcer.set({ tenants: 10, speedBps: 1e9, shared: false, isExpress: true, leaf: 'fq_codel' });
    result.delayP99Us[system] = { quiet: await delayP99Us(taps, 'v9'), own: await delayP99Us(taps, 'v0') };
    if (system !== 'stock') result.limiters[system] = await limiterErrors(taps, enforcer);
    await enforcer.remove();
    say(`measured ${system}`);
  }
  await taps.remove();
  return result;
}

export function describe({ limiters, delayP99Us, memory, retagUs }) {
  const rates = Object.keys(limiters.kmod);
  return sections(
    table(
      ['Limiter error, %', ...rates.map((bps) => formatRate(Number(bps)))],
      Object.entries(limiters).map(([name, errors]) => [name, ...rates.map((bps) => (100 * errors[bps]).toFixed(3))]),
    ),
    table(
      ['p99 delay, µs', 'A quiet tenant', 'Its own small flow'],
      Object.entries(delayP99Us).map(([name, { quiet, own }]) => [name, String(quiet), String(own)]),
    ),
    `The module: ${memory.perVm.toFixed(0)} bytes a VM with its tenant, and ${(memory.total / 1e6).toFixed(1)} MB for 1,000 VMs`,
    `Retagging takes ${retagUs[10].toFixed(0)} µs with 10 tenants, and ${retagUs[1000].toFixed(0)} with 1,000`,
  );
}
