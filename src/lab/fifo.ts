/** For `tc`: the ports of a network without QShare, and the cables that lead to them. */
import { lacksAgent, peerOf, type FabricNode, type Port, type Switch } from '../model/fabric.js';
import { bytesIn, portBurstBytes } from '../model/htb.js';
import { burstBytes } from '../switches/linux/layout.js';

const BUFFER_MS = 25;
/** A cable is this much faster than its link, so that what a host's burst leaves in it soon drains. */
const CABLE_SPEEDUP = 1.05;

/** The buffer of the port's switch, or of the switch that a host's port leads to. */
function bufferAt(port: Port): number | undefined {
  const { node } = port.node.kind === 'switch' ? port : peerOf(port);
  return node.kind === 'switch' ? node.buffer : undefined;
}

const deepBytesOf = ({ link }: Port) => 1600 + bytesIn(link.speedBps, BUFFER_MS);

/** One queue at the link's speed on each of the node's ports. It is a FIFO, unless `qdisc` names another. */
export function fifoCommands({ ports }: FabricNode, qdisc?: string): string[] {
  return ports.flatMap((port) => {
    const { name, link, node } = port;
    const bufferBytes = bufferAt(port);
    const burst = Math.min(burstBytes(link.speedBps), bufferBytes ? portBurstBytes(bufferBytes) : Infinity);
    const limit = (node.kind === 'switch' ? bufferBytes : undefined) ?? deepBytesOf(port);
    return [
      `qdisc replace dev ${name} root handle 1: htb default 1`,
      `class add dev ${name} parent 1: classid 1:1 htb rate ${link.speedBps}bit burst ${burst} cburst ${burst} quantum 65536`,
      `qdisc add dev ${name} parent 1:1 ${qdisc ?? `bfifo limit ${limit}`}`,
    ];
  });
}

/**
 * A veth delivers a host's burst all at once, where a NIC would send it at the link's speed. A deep buffer hides that.
 * So a switch with a stated buffer takes what an agent's host sends through an ifb device, which stands for the cable.
 */
export function cableCommands({ ports, buffer }: Switch): { ip: string[]; tc: string[] } {
  const fromAgents = ports.filter((port) => peerOf(port).node.kind === 'host' && !lacksAgent(peerOf(port).node));
  if (!buffer) return { ip: [], tc: [] };
  const cableOf = ({ link }: Port) => `qs-cable${link.index}`;
  return {
    ip: fromAgents.map((port) => `link add name ${cableOf(port)} txqueuelen 4096 up type ifb`),
    tc: fromAgents.flatMap((port) => [
      `qdisc add dev ${cableOf(port)} root tbf rate ${Math.round(CABLE_SPEEDUP * port.link.speedBps)}bit ` +
        `burst ${portBurstBytes(buffer)} limit ${deepBytesOf(port)}`,
      `qdisc add dev ${port.name} ingress`,
      `filter add dev ${port.name} ingress protocol all u32 match u32 0 0 action mirred egress redirect dev ${cableOf(port)}`,
    ]),
  };
}
