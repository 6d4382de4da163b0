/**
 * Finds how each guest's frames leave the host. Its segment is every device that they can reach without being routed.
 *
 * Only a segment that has another NIC, and neither the uplink nor a tunnel, is sure to pass QShare's queues by. A
 * segment with no NIC is routed, masqueraded, or stays on the host.
 */
import type { NetworkInterface } from '../datapath/netlink/route.js';
import { nicOf } from '../sources/proxmox-files.js';
import { TUNNEL_KINDS } from '../steering/surroundings.js';

const isTunnel = ({ kind }: NetworkInterface) => TUNNEL_KINDS.includes(kind);
const namesOf = (devices: NetworkInterface[]) => devices.map(({ name }) => name).join(' and ');

/**
 * By ifindex. A device is joined to its master, which is a bridge, a bond or all of Open vSwitch, and to its lower device,
 * which is a VLAN's trunk, a macvtap's NIC or a veth's other end. A tunnel's lower device and a VRF are reached by routing.
 */
function neighboursOf(interfaces: NetworkInterface[]): Map<number, NetworkInterface[]> {
  const byIfindex = new Map(interfaces.map((device) => [device.ifindex, device]));
  const neighbours = new Map(interfaces.map(({ ifindex }): [number, NetworkInterface[]] => [ifindex, []]));
  for (const device of interfaces) {
    for (const other of [byIfindex.get(device.master), isTunnel(device) ? undefined : byIfindex.get(device.lower)]) {
      if (!other || other.kind === 'vrf') continue;
      neighbours.get(device.ifindex)?.push(other);
      neighbours.get(other.ifindex)?.push(device);
    }
  }
  return neighbours;
}

export interface Segments {
  /** Guests whose frames reach the uplink as they are, so that other hosts know them by their MACs. */
  bridged: Set<number>;
  /** From each guest whose frames leave by another NIC, to the cause. */
  detours: Map<number, string>;
}

/** Guests and uplinks go by their ifindexes. */
export function segmentsOf(guests: number[], uplinks: number[], interfaces: NetworkInterface[]): Segments {
  const links = interfaces.filter(({ ifindex }) => uplinks.includes(ifindex));
  const neighbours = neighboursOf(interfaces);
  // A host that is itself a container is cabled by veths. On any other, a veth that leaves the namespace is a container's.
  const isCabledByVeth = links.some(({ kind }) => kind === 'veth');
  const isNic = ({ kind, lower, ifindex, name, mac }: NetworkInterface) =>
    !guests.includes(ifindex) &&
    (kind === '' ? mac !== undefined : isCabledByVeth && kind === 'veth' && !lower && !nicOf(name));

  const segments: Segments = { bridged: new Set(), detours: new Map() };
  const seen = new Set<NetworkInterface>();
  for (const guest of links.length ? interfaces.filter(({ ifindex }) => guests.includes(ifindex)) : []) {
    if (seen.has(guest)) continue;
    const segment = new Set([guest]);
    for (const device of segment) for (const other of neighbours.get(device.ifindex) ?? []) segment.add(other);
    for (const device of segment) seen.add(device);
    const devices = [...segment];
    const members = devices.map(({ ifindex }) => ifindex).filter((ifindex) => guests.includes(ifindex));
    const nics = devices.filter(isNic);
    if (links.some((link) => segment.has(link))) {
      for (const ifindex of members) segments.bridged.add(ifindex);
    } else if (nics.length && !devices.some(isTunnel)) {
      const cause = `its traffic leaves by ${namesOf(nics)}, and the fabric's uplink is ${namesOf(links)}`;
      for (const ifindex of members) segments.detours.set(ifindex, cause);
    }
  }
  return segments;
}
