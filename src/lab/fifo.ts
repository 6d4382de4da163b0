import type { FabricNode } from '../model/fabric.js';
import { bytesIn } from '../model/htb.js';
import { burstBytes } from '../switches/linux/layout.js';

const BUFFER_MS = 25;

/** For `tc`: one FIFO at the link's speed on each of the node's ports, as a network without QShare has. */
export function fifoCommands({ ports }: FabricNode): string[] {
  return ports.flatMap(({ name, link: { speedBps } }) => {
    const burst = burstBytes(speedBps);
    return [
      `qdisc replace dev ${name} root handle 1: htb default 1`,
      `class add dev ${name} parent 1: classid 1:1 htb rate ${speedBps}bit burst ${burst} cburst ${burst} quantum 65536`,
      `qdisc add dev ${name} parent 1:1 bfifo limit ${1600 + bytesIn(speedBps, BUFFER_MS)}`,
    ];
  });
}
