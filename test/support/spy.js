// Puts an uplink with four transmit queues over one-host.js's, and writes into each frame what the kernel knew of it.
//
//   vm1 ── br0 ── up1 ── up0 ── far0        up1 is a macvlan
import { compileBpf } from '../../scripts/compile-bpf.js';
import { scratch } from './cli.js';
import { HOST } from './module.js';
import { datapath } from './one-host.js';
import { ifindexOf, ip, tc } from './sandbox.js';

/** Frames from `in1` and from `br0` then have their marks as their priorities. */
export async function spy(t, host = {}) {
  const object = scratch(t)('spy.o');
  t.is(compileBpf('test/support/spy.c', object), undefined);
  await datapath.stopQueueing(ifindexOf('up0'));
  await ip(
    '',
    'link set dev up0 nomaster',
    'link add link up0 name up1 numtxqueues 4 txqueuelen 1000 up master br0 type macvlan mode passthru',
  );
  await datapath.setHost({ ...HOST, uplink: ifindexOf('up1'), ...host });
  const programs = ['vm1 ingress stamp', 'br0 egress stamp', 'up1 egress first', 'up0 egress second'];
  for (const [device, side, section] of programs.map((words) => words.split(' '))) {
    await tc(
      '',
      `qdisc replace dev ${device} clsact`,
      `filter add dev ${device} ${side} prio 9 bpf da obj ${object} sec ${section}`,
    );
  }
}

/** As the kernel chose the packet's transmit queue, and as the uplink's driver had it. */
export function spiedOn(frame) {
  const at = (offset) => ({
    priority: frame.readUInt32LE(offset),
    hash: frame.readUInt32LE(offset + 4),
    queue: frame.readUInt32LE(offset + 8),
  });
  return { mark: frame.at(-1), chosenBy: at(frame.length - 25), sentWith: at(frame.length - 13) };
}
