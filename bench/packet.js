// What a packet costs from a VM's tap to the uplink, over a bare bridge, in instructions. --only takes systems, such as
// kmod,stock, and counts of tenants.
import { setTimeout as sleep } from 'node:timers/promises';
import { table } from '../dist/cli/render/output.js';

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

async function checkTags(taps, tenants, expected) {
  const { decode } = await import('../test/support/frames.js');
  const stop = await (await import('../test/support/sandbox.js')).capture('', 'up0', { direction: 'out', bytes: 64 });
  await taps.write({ taps: tenants, bytes: 64, count: tenants });
  const tags = (await stop()).map((frame) => decode(frame).dscp);
  if (tags.length !== tenants || tags.some((dscp) => dscp !== expected))
    throw new Error(`${tags.length} packets left, with DSCPs ${[...new Set(tags)]}`);
}

async function measureCase(taps, enforcer, system, { tenants, size, shared, backlogged }) {
  const { droppedByUplink, sentByUplink } = await import('./support/taps.js');
  const { bytes, wireBytes, frames, gapNs } = SIZES[size];
  const speedBps = backlogged ? Math.round((wireBytes * 8e9) / gapNs) : UNBOUNDED_BPS;
  if (backlogged || size === '64') await enforcer.set({ tenants, speedBps, shared });
  await taps.write({ taps: tenants, bytes: 64, count: tenants });
  if (shared) await enforcer.openLanes?.(Math.round(speedBps / tenants));

  // Each of the five windows has whole rounds of the tenants. A host queues at most 32 MB.
  const count = Math.max(SIZES[size].count, 5 * tenants);
  const backlog = size === 'gso' ? Math.min(150, tenants + 10) : 2 * tenants + 40;
  const [sentBefore, droppedBefore] = [sentByUplink(), await droppedByUplink()];
  const countedBefore = await enforcer.counted?.();
  const {
    written: total,
    busyNs,
    sentAtEnd,
  } = await taps.write({
    taps: tenants,
    bytes,
    count,
    ...(backlogged && { backlog: system === 'bare' ? 0 : backlog, gapNs }),
  });
  await sleep(backlogged ? 1000 : 0);
  const [sent, counted] = [sentByUplink() - sentBefore, (await enforcer.counted?.()) - countedBefore];
  // CoDel drops from a standing queue, and so does a full host. Each must be accounted for.
  const dropped = backlogged ? (await droppedByUplink()) - droppedBefore : 0;
  // A GSO packet may have left whole or as its frames, and nftables counts it once.
  const isAll = (number) => number === total || number === total * frames;
  const doubts = [];
  const what = `${system}, ${tenants} tenants, ${size}${shared ? ', shared' : ''}${backlogged ? ', backlogged' : ''}`;
  if (!isAll(sent + dropped) || (system !== 'bare' && !isAll(counted) && counted !== sent))
    doubts.push(`${what}: of ${total} packets, ${sent} left, ${dropped} were dropped and ${counted} were counted`);
  if (backlogged && system !== 'bare' && sentAtEnd === sentBefore + sent) doubts.push(`${what}: there was no backlog`);
  return { doubts, instructions: busyNs, split: sent > total, lost: dropped / (sent + dropped) };
}

export default async function measure({ only, say }) {
  const [{ DSCP, ENFORCERS }, { bridgeTaps }] = [
    await import('./support/enforcers.js'),
    await import('./support/taps.js'),
  ];
  const picked = (all) => all.filter((each) => only?.split(',').includes(String(each)));
  const [systems, counts] = [SYSTEMS, TENANTS].map((all) => (picked(all).length ? picked(all) : all));
  const taps = await bridgeTaps(Math.max(...counts));
  const cases = counts.flatMap((tenants) =>
    [false, true].flatMap((shared) =>
      [false, true].flatMap((backlogged) => Object.keys(SIZES).map((size) => ({ tenants, shared, backlogged, size }))),
    ),
  );
  const failures = [];
  for (const system of ['bare', ...systems]) {
    const enforcer = await ENFORCERS[system]();
    for (const each of cases) {
      const { doubts, instructions, split, lost } = await measureCase(taps, enforcer, system, each);
      each[system] = Math.round(instructions - (each.bare ?? 0));
      failures.push(...doubts);
      if (lost) (each.dropped ??= {})[system] = lost;
      if (split) (each.split ??= []).push(system);
      if (each.size === 'gso' && !each.backlogged) await checkTags(taps, each.tenants, system === 'bare' ? 0 : DSCP);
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
  const cell = (each, system) =>
    system in each
      ? `${each[system]} (${(each[system] / each.stock).toFixed(2)})${each.split?.includes(system) ? ', split' : ''}${each.dropped?.[system] ? `, ${Math.ceil(100 * each.dropped[system])}% dropped` : ''}`
      : '';
  const rows = cases.map((each) => [
    String(each.tenants),
    each.shared ? 'shared' : 'dedicated',
    each.backlogged ? 'backlogged' : 'empty',
    each.size,
    String(each.bare),
    ...SYSTEMS.map((system) => cell(each, system)),
  ]);
  return `${table(['TENANTS', 'QUEUE', 'STATE', 'BYTES', 'BARE', '+ STOCK', '+ MODULE', '+ EBPF'], rows)}\n\nmodule to stock ${kmodToStock.toFixed(2)}; 1,000 tenants to 10, ${thousandToTen.toFixed(2)}${failures.map((failure) => `\nnot valid: ${failure}`).join('')}`;
}
