// --only takes systems, such as kmod,stock, and counts of tenants.
import { setTimeout as sleep } from 'node:timers/promises';
import { table } from './support/summary.js';

export const about = {
  title: 'A packet',
  runs: 1,
  method:
    "These are instructions for each packet from a VM's tap to the uplink, over those of a bare bridge, as the median " +
    'of five windows in [guest time](lab.md#guest-time). A GSO packet is 45 frames, and a flood offers ten ' +
    "times the tenant's limit. Stock is nftables with HTB, and brackets hold the ratio to it. Where QShare splits or " +
    'drops, so does the stock that it is compared with. The run checks that every packet was counted, and left or was ' +
    'dropped. No port is contended, so no packet takes a lane.',
};

export const sandbox = { datapath: 'kmod', countInstructions: true };

const SYSTEMS = ['stock', 'kmod', 'bpf'];
const TENANTS = [10, 100, 1000];
/** Backlogged, the link takes `gapNs` for each packet, and they come as fast. A GSO packet is 45 frames. */
const SIZES = {
  64: { bytes: 64, wireBytes: 64, frames: 1, count: 2000, gapNs: 20_000 },
  1500: { bytes: 1500, wireBytes: 1500, frames: 1, count: 2000, gapNs: 20_000 },
  gso: { bytes: 66 + 45 * 1448, wireBytes: 45 * 1514, frames: 45, count: 500, gapNs: 250_000 },
};
const UNBOUNDED_BPS = 400e9;
const FLOOD = 10;
/** Where QShare splits or drops, the peer is measured again with leaves that do. */
const LEAVES = {
  splitting: 'tbf rate 400gbit burst 9400 limit 300000',
  dropping: 'fq_codel',
  full: 'bfifo limit 75000',
};

const isQueued = ({ state }) => state === 'backlogged' || state === 'flooded';

function casesOf(tenants) {
  const sizesOf = { empty: ['64', '1500', 'gso'], express: ['64'], backlogged: ['64', '1500', 'gso'] };
  return [false, true].flatMap((shared) =>
    Object.entries({
      ...sizesOf,
      flooded: shared && tenants === 100 ? ['1500', 'gso'] : [],
      receiving: ['64', 'gso'],
    }).flatMap(([state, sizes]) => sizes.map((size) => ({ tenants, shared, state, size }))),
  );
}

async function checkTags(taps, tenants, expected) {
  const { decode } = await import('../test/support/frames.js');
  const stop = await (await import('../test/support/sandbox.js')).capture('', 'up0', { direction: 'out', bytes: 64 });
  await taps.write({ taps: tenants, bytes: 64, count: tenants });
  const tags = (await stop()).map((frame) => decode(frame).dscp);
  if (tags.length !== tenants || tags.some((dscp) => dscp !== expected))
    throw new Error(`${tags.length} packets left, with DSCPs ${[...new Set(tags)]}`);
}

/** How many packets are written before the measuring begins. A host queues at most 32 MB. */
function backlogOf({ tenants, state, size }) {
  if (state === 'flooded') return tenants * (size === 'gso' ? 5 : 100);
  return size === 'gso' ? Math.min(150, tenants + 10) : 2 * tenants + 40;
}

async function measureCase(taps, enforcer, system, each, leaf) {
  const { droppedByUplink, hasUplinkDropped, sentByUplink } = await import('./support/taps.js');
  const { tenants, size, shared, state } = each;
  const { bytes, wireBytes, frames, gapNs } = SIZES[size];
  const [isFlood, isReceiving] = [state === 'flooded', state === 'receiving'];
  const speedBps = isQueued(each) ? Math.round((wireBytes * 8e9) / gapNs / (isFlood ? FLOOD : 1)) : UNBOUNDED_BPS;
  if (isQueued(each) || size === '64')
    await enforcer.set({
      tenants,
      speedBps,
      shared,
      isReceiving,
      isExpress: state === 'express',
      ...(leaf && { leaf }),
    });
  // A flow that was large is small again after a pause.
  if (state === 'express') await sleep(600);
  const senders = isReceiving ? 1 : tenants;
  await taps.write({ taps: senders, bytes: 64, count: tenants });

  // Each of the five windows has whole rounds of the tenants.
  const count = Math.max(SIZES[size].count, 5 * tenants) * (isFlood && size === 'gso' ? FLOOD : 1);
  const [sentBefore, droppedBefore] = [sentByUplink(), await droppedByUplink()];
  const countedBefore = await enforcer.counted?.();
  const queueing = isQueued(each) && { backlog: system === 'bare' ? 0 : backlogOf(each), gapNs };
  const { written, busyNs, sentAtStart, sentAtEnd } = await taps.write({ taps: senders, bytes, count, ...queueing });
  await sleep(queueing ? 1000 : 0);
  const [sent, counted] = [sentByUplink() - sentBefore, (await enforcer.counted?.()) - countedBefore];
  // CoDel drops from a standing queue, and so does a full host. Each must be accounted for.
  const dropped = queueing ? (await droppedByUplink()) - droppedBefore : 0;
  const split = sent > written;
  const doubts = [];
  if (isFlood && system !== 'bare') {
    const passed = (sentAtEnd - sentAtStart) / count / (split ? frames : 1);
    if (!(await hasUplinkDropped()) || Math.abs(FLOOD * passed - 1) > 0.5)
      doubts.push(`${passed} of the flood left, and ${dropped} were dropped`);
  } else {
    // A GSO packet may have left whole or as its frames, and nftables counts it once. A drop is of either.
    const isAll = (number) => number === written || number === written * frames;
    const isWhole = split
      ? sent + dropped <= written * frames && sent + dropped * frames >= written * frames
      : isAll(sent + dropped);
    if (!isWhole || (system !== 'bare' && !isAll(counted) && counted !== sent && counted !== sent * frames))
      doubts.push(`of ${written} packets, ${sent} left, ${dropped} were dropped and ${counted} were counted`);
    if (queueing && system !== 'bare' && sentAtEnd === sentBefore + sent) doubts.push('there was no backlog');
  }
  const what = `${system}, ${tenants} tenants, ${size}, ${shared ? 'shared' : 'dedicated'}, ${state}`;
  const instructions = Math.round(busyNs - (each.bare ?? 0));
  return { doubts: doubts.map((doubt) => `${what}: ${doubt}`), instructions, split, dropped };
}

/** The peer's leaves that do what the system did, or undefined for its plain FIFOs. */
function leavesLike({ state }, { split, dropped }) {
  if (split) return 'splitting';
  if (dropped) return state === 'flooded' ? 'full' : 'dropping';
  return undefined;
}

export default async function measure({ only, say }) {
  const [{ CONTROL_DSCP, DSCP, ENFORCERS }, { bridgeTaps }] = [
    await import('./support/enforcers.js'),
    await import('./support/taps.js'),
  ];
  const picked = (all) => all.filter((each) => only?.split(',').includes(String(each)));
  const [systems, counts] = [SYSTEMS, TENANTS].map((all) => (picked(all).length ? picked(all) : all));
  const taps = await bridgeTaps(Math.max(...counts));
  const cases = counts.flatMap(casesOf).map((each) => ({ ...each, leaves: {}, peers: {} }));
  const failures = [];
  for (const system of ['bare', ...systems.toReversed()]) {
    const enforcer = await ENFORCERS[system]();
    const take = async (each, leaf) => {
      const result = await measureCase(taps, enforcer, system, each, leaf);
      failures.push(...result.doubts);
      return result;
    };
    for (const each of cases) {
      const result = await take(each, each.state === 'flooded' && LEAVES.full);
      each[system] = result.instructions;
      if (system !== 'stock') each.leaves[system] = leavesLike(each, result);
      if (each.size === 'gso' && each.state === 'empty')
        await checkTags(taps, each.tenants, system === 'bare' ? 0 : DSCP);
      if (each.state === 'express' && enforcer.datapath) await checkTags(taps, each.tenants, CONTROL_DSCP);
      for (const kind of system === 'stock' ? new Set(Object.values(each.leaves).filter(Boolean)) : [])
        each.peers[kind] = kind === 'full' ? each.stock : (await take(each, LEAVES[kind])).instructions;
    }
    await enforcer.remove();
    say(`measured ${system}`);
  }
  await taps.remove();
  if (failures.length) process.exitCode = 1;
  const plain = (tenants, shared = false) =>
    cases.find((each) => each.tenants === tenants && each.shared === shared) ?? {};
  return {
    kmodToStock: plain(100).kmod / plain(100).stock,
    sharedKmodToStock: plain(100, true).kmod / plain(100, true).stock,
    bpfToStock: plain(100).bpf / plain(100).stock,
    thousandToTen: plain(1000).kmod / plain(10).kmod,
    cases,
    failures,
  };
}

export function describe({ cases, kmodToStock, thousandToTen, failures }) {
  const cell = (each, system) => {
    if (!(system in each)) return '';
    const kind = each.leaves[system];
    const ratio = (each[system] / (each.peers[kind] ?? each.stock)).toFixed(2);
    return `${each[system]} (${ratio}${kind && kind !== 'full' ? ` of ${each.peers[kind]} ${kind}` : ''})`;
  };
  const rows = cases.map((each) => [
    String(each.tenants),
    each.shared ? 'shared' : 'dedicated',
    each.state,
    each.size,
    String(each.bare),
    ...SYSTEMS.map((system) => cell(each, system)),
  ]);
  return `${table(['Tenants', 'Queue', 'State', 'Bytes', 'Bare', '+ stock', '+ module', '+ eBPF'], rows)}\n\nmodule to stock ${kmodToStock.toFixed(2)}; 1,000 tenants to 10, ${thousandToTen.toFixed(2)}${failures.map((failure) => `\nnot valid: ${failure}`).join('')}`;
}
