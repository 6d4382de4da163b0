// Which packets a datapath marks as excess.
import test from 'ava';
import { decode } from '../support/frames.js';
import { longOnModuleTest } from '../support/long.js';
import { attach, datapath, setTenant } from '../support/one-host.js';
import { arrivingBps, FRAME_BITS, frameTo, setPorts } from '../support/ports.js';
import { flood } from '../support/sandbox.js';

const [WITHIN, EXCESS, NEIGHBOURS] = [63, 59, 61];
const GUARANTEE_BPS = 1e6;

/** Rates are multiples of the guarantee. */
const CASES = [
  { title: 'a VM within its guarantee has no excess', offered: 0.6, sent: [0.6, 0] },
  { title: 'a VM with no lane sends all, and marks what is above its guarantee', offered: 5, sent: [1, 4] },
  { title: 'so does one whose lane is free', port: { speed: 1000 }, offered: 5, sent: [1, 4] },
  { title: 'a held lane has no excess', port: { speed: 3 }, offered: 5, sent: [3, 0] },
  {
    title: 'a held lane marks what is above its safe rate',
    port: { speed: 3, safe: 2 },
    offered: 3.5,
    sent: [2, 1],
    declare: test,
  },
  { title: 'so does one that drops most of a flood', port: { speed: 3, safe: 2 }, offered: 12, sent: [2, 1] },
];

/** A held lane marks only for the sake of other tenants at its port. Resolves with what this one sends there. */
async function startNeighbour(t) {
  await setTenant({
    name: 'neighbour',
    dscp: NEIGHBOURS,
    limited: true,
    guaranteeBps: GUARANTEE_BPS,
    excessDscp: EXCESS,
    claimId: 2n,
  });
  await attach('vm2', 'neighbour');
  t.teardown(flood('', 'in2', GUARANTEE_BPS / 2 / FRAME_BITS, [frameTo(0)]));
  return GUARANTEE_BPS / 2;
}

for (const { title, port, offered, sent, declare = longOnModuleTest } of CASES) {
  declare(title, async (t) => {
    await setTenant({ dscp: WITHIN, limited: true, guaranteeBps: GUARANTEE_BPS, excessDscp: EXCESS, claimId: 1n });
    if (port) {
      const neighbourBps = port.safe ? await startNeighbour(t) : 0;
      const [speedBps, safeBps] = [port.speed, port.safe ?? port.speed].map(
        (times) => times * GUARANTEE_BPS + neighbourBps,
      );
      const weights = new Map([1n, 2n].map((claimId) => [claimId, GUARANTEE_BPS]));
      await setPorts(datapath, [{ speedBps, safeBps, quietBps: 100e3, hasClasses: true, weights }]);
    }
    t.teardown(flood('', 'in1', (offered * GUARANTEE_BPS) / FRAME_BITS, [frameTo(0)]));
    const picks = [WITHIN, EXCESS].map((dscp) => (frame) => decode(frame).dscp === dscp);
    const times = (await arrivingBps(picks, 2)).map((bps) => bps / GUARANTEE_BPS);
    t.true(
      times.every((each, i) => Math.abs(each - sent[i]) <= Math.max(0.2, 0.1 * sent[i])),
      String(times),
    );
  });
}
