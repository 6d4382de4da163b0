// The scenarios that show guarantees and lending. The tests and the benchmark run the same ones.
import { setTimeout as sleep } from 'node:timers/promises';
import { racksFile, tenantOf } from './fabrics.js';
import { ratesOf, startFlows, startLab, stopFlows } from './labs.js';

/** A and B and C send from hosts of their own to h4, so they first meet at the switch. Figures are fractions. */
export async function threeTenants(speedBps, seconds, congestion) {
  const guarantee = 0.3 * speedBps;
  const tenants = ['A', 'B', 'C'].map((name, i) => tenantOf(name, guarantee, { [`h${i + 1}`]: 1, h4: 1 }));
  const lab = await startLab(racksFile([3, 1], { speed: `${speedBps}bit`, device: { queues: 2 } }), tenants, {
    intervalMs: 4000,
  });
  const path = (name, host) => ({ from: lab.vm(name, host), to: lab.vm(name, 'h4'), sampleSeconds: 0.25, congestion });

  async function wakeTheOthers(bully) {
    const others = await startFlows(path('B', 'h2'), path('C', 'h3'));
    await sleep(1000 * (1 + seconds) + 500);
    const result = {
      firstSecond: others.map((flow) => flow.meanBps(flow.startedMs + 490, flow.startedMs + 1050) / guarantee),
      afterwards: others.map((flow) => flow.meanBps(flow.startedMs + 990) / guarantee),
      bully: bully.meanBps(Math.max(...others.map(({ startedMs }) => startedMs)) + 990) / guarantee,
    };
    stopFlows(bully, ...others);
    return result;
  }

  try {
    const [many] = await startFlows({ ...path('A', 'h1'), streams: 16 });
    const [lone] = await ratesOf([many], seconds);
    const againstFlows = await wakeTheOthers(many);
    const [flood] = await startFlows({
      ...path('A', 'h1'),
      udpBps: 1.3 * speedBps,
      dscp: (await lab.tenant('B')).dscp,
    });
    await lab.untilDedicated('A');
    await sleep(1000);
    return { lone: lone / speedBps, againstFlows, againstFlood: await wakeTheOthers(flood) };
  } finally {
    await lab.stop();
  }
}

/** One flow against sixteen, at a switch and then at a host. `ratio` is the split over the split that is owed. */
export async function sevenToTwo(speedBps, seconds, congestion) {
  // Half-reserved, so that the split comes from lending by weight and not from the reservations alone.
  const tenants = [
    tenantOf('big', 0.175 * speedBps, { h1: 2, h3: 2 }),
    tenantOf('small', 0.05 * speedBps, { h1: 1, h2: 1, h3: 2 }),
  ];
  const lab = await startLab(racksFile([2, 1], { speed: `${speedBps}bit` }), tenants, { intervalMs: 4000 });
  async function split(host, owed) {
    const flows = await startFlows(
      { from: lab.vm('big', 'h1'), to: lab.vm('big', 'h3'), congestion },
      { from: lab.vm('small', host), to: lab.vm('small', 'h3'), streams: 16, congestion },
    );
    const [big, small] = await ratesOf(flows, seconds);
    stopFlows(...flows);
    return { ratio: big / small / owed, used: (big + small) / speedBps };
  }
  try {
    // On h1's own link, small has one VM and so is owed 1 to big's 7.
    return { atSwitch: await split('h2', 7 / 2), atHost: await split('h1', 7 / 1) };
  } finally {
    await lab.stop();
  }
}
