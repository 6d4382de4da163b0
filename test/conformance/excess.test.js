// What a datapath does for static and fifo switches.
import test from 'ava';
import { setTimeout as sleep } from 'node:timers/promises';
import { decode, ipv4 } from '../support/frames.js';
import { HOST, LANE } from '../support/module.js';
import { attach, datapath, listen, setTenant } from '../support/one-host.js';
import { flood, ifindexOf } from '../support/sandbox.js';

const [WITHIN, EXCESS] = [63, 59];
const GUARANTEE_BPS = 1e6;

/** What arrives with each of the two DSCPs from a flood of so many times the guarantee, as multiples of that. */
async function markedOf(t, offered) {
  t.teardown(flood('', 'in1', (offered * GUARANTEE_BPS) / 8 / 1000, [ipv4({ length: 986 })]));
  await sleep(700);
  const stop = await listen();
  await sleep(2500);
  const frames = await stop();
  const seconds = (frames.at(-1).atMs - frames[0].atMs) / 1000;
  return [WITHIN, EXCESS].map(
    (dscp) => (frames.filter((frame) => decode(frame).dscp === dscp).length * 8000) / seconds / GUARANTEE_BPS,
  );
}

for (const [offered, excess] of [
  [0.6, 0],
  [2, 1],
  [12, 2],
]) {
  test(`a lane of three times its guarantee that is offered ${offered} times it marks only what is above the guarantee`, async (t) => {
    await setTenant({ dscp: WITHIN, limited: true, guaranteeBps: GUARANTEE_BPS });
    await attach('vm1');
    const linkShare = (3 * GUARANTEE_BPS) / (await datapath.read()).host.settings.speedBps;
    const lanes = [{ ...LANE, pair: 0, dscp: 0, feedback: 'clear', guaranteeBps: GUARANTEE_BPS, linkShare }];
    await datapath.setLanes([{ ifindex: ifindexOf('vm1'), leaseMs: 10_000, lanes, excessDscp: EXCESS }], 'off');
    const sent = await markedOf(t, offered);
    t.true(Math.abs(sent[0] - Math.min(1, offered)) < 0.2 && Math.abs(sent[1] - excess) < 0.25, String(sent));
  });
}

test('once its lease has run out, a VM that is offered 5 times its guarantee sends it all, and marks the excess', async (t) => {
  await setTenant({ dscp: WITHIN, limited: true, guaranteeBps: GUARANTEE_BPS, excessDscp: EXCESS });
  await attach('vm1');
  const lanes = [{ ...LANE, guaranteeBps: GUARANTEE_BPS }];
  await datapath.setLanes([{ ifindex: ifindexOf('vm1'), leaseMs: 100, lanes }], 'off');
  const [within, excess] = await markedOf(t, 5);
  t.true(Math.abs(within - 1) < 0.2 && Math.abs(excess - 4) < 0.4, `${within} and ${excess}`);
  t.true((await datapath.readPairs()).find(({ ifindex }) => ifindex === ifindexOf('vm1')).backlogged);
});

test('a lane may have the speed of the link in use, though the host is sold by a slower one', async (t) => {
  const uplink = ifindexOf('up0');
  const links = [{ ifindex: uplink, speedBps: 25e9, framingBytes: 0 }];
  await datapath.setHost({ ...HOST, uplink, speedBps: 1e9, links });
  await setTenant({ limited: true });
  const ifindex = ifindexOf('vm1');
  const lanes = [{ ...LANE, feedback: 'clear', linkShare: 1 }];
  await datapath.setLanes([{ ifindex, leaseMs: 1000, lanes, excessDscp: EXCESS }], 'conservative');
  t.like((await datapath.readPairs()).find((vm) => vm.ifindex === ifindex).lanes, [{ rateBps: 25e9 }]);
});
