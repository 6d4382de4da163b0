// TCP through a held lane of one-host.js, from a VM that hands its packets over as a hypervisor would.
import { setTimeout as sleep } from 'node:timers/promises';
import { VM_COPYING } from '../../dist/lab/blueprint.js';
import { run } from '../../dist/system/programs.js';
import { startFlows, stopFlows } from './labs.js';
import { macOfPlace } from './ports.js';
import { inside, ip, tc } from './sandbox.js';

const [FROM, TO] = [
  { netns: 'qs-sender', ip: '10.9.0.1', device: 'in1' },
  { netns: 'qs-receiver', ip: '10.9.0.2', device: 'far0' },
];

/** Moves in1 and far0 to namespaces of their own. The second is at the first place. */
export async function connectEnds(t) {
  for (const { netns, ip: address, device } of [FROM, TO]) {
    await ip('', `netns add ${netns}`, `link set dev ${device} netns ${netns} name eth0`);
    await ip(netns, `address add ${address}/24 dev eth0`, 'link set dev eth0 up');
  }
  // A namespace takes its veth with it, so that goes back first.
  t.teardown(async () => {
    for (const { netns, device } of [FROM, TO]) {
      await ip(netns, `link set dev eth0 netns ${process.pid} name ${device}`);
      await ip('', `netns del ${netns}`);
    }
  });
  await ip(TO.netns, `link set dev eth0 address ${macOfPlace(0)}`);
  await ip(FROM.netns, 'link add name qs-copier txqueuelen 4096 up type ifb');
  await tc(FROM.netns, ...VM_COPYING);
}

async function readSender() {
  const sockets = await run(...inside(FROM.netns, 'ss', '--tcp', '--info', 'state', 'established'));
  const all = (pattern) => [...sockets.matchAll(pattern)].map(([, number]) => Number(number));
  const sum = (pattern) => all(pattern).reduce((total, each) => total + each, 0);
  return {
    sent: sum(/ data_segs_out:(\d+)/g),
    resent: sum(/ retrans:\d+\/(\d+)/g),
    roundTripMs: Math.max(...all(/ rtt:([\d.]+)/g)),
  };
}

/** Over some seconds, once slow start is past. */
export async function measureTcp(options, seconds) {
  const [flow] = await startFlows({ from: FROM, to: TO, sampleSeconds: 0.25, ...options });
  try {
    await sleep(1500);
    const [fromMs, before] = [performance.now(), await readSender()];
    await sleep(1000 * seconds);
    const after = await readSender();
    const resentPart = (after.resent - before.resent) / (after.sent - before.sent);
    return { bps: flow.meanBps(fromMs), resentPart, roundTripMs: after.roundTripMs };
  } finally {
    stopFlows(flow);
  }
}
