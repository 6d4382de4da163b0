/** The host's own addresses and its routers. Unlike a guest's word, these can be believed. */
import { isUnicastMac } from '../../model/addresses.js';
import { prefixOf } from '../../model/ip.js';
import { MOST_OWN_ADDRESSES, type OwnAddresses } from '../../protocol/messages.js';
import { findDefaultRouters, listAddresses } from '../datapath/netlink/ip.js';
import type { NetworkInterface } from '../datapath/netlink/route.js';

export interface Surroundings extends OwnAddresses {
  /** Of interfaces that route for VMs, and that the fabric never sees. */
  localMacs: string[];
  /** A bridge has a tunnel among its ports. */
  hasTunnel?: boolean;
}

export const TUNNEL_KINDS = ['vxlan', 'geneve', 'gretap', 'ip6gretap'];
const STACKED_KINDS = ['vlan', 'macvlan', 'ipvlan'];

/** The uplinks, and the bonds, bridges and VLAN devices that send through them. */
export function facingTheFabric(uplinks: number[], interfaces: NetworkInterface[]): Set<NetworkInterface> {
  const found = new Set(interfaces.filter(({ ifindex }) => uplinks.includes(ifindex)));
  for (const device of found) {
    for (const other of interfaces) {
      const isStacked = other.lower === device.ifindex && STACKED_KINDS.includes(other.kind);
      // Every port of Open vSwitch has its datapath as master, and the host's addresses are on the bridges' own ports.
      const isOvsBridge = device.kind === 'openvswitch' && other.kind === device.kind;
      if (other.ifindex === device.master || isStacked || isOvsBridge) found.add(other);
    }
  }
  return found;
}

const macsOf = (devices: NetworkInterface[]) => [
  ...new Set(
    devices.flatMap(({ mac, ownMac }) => [mac, ownMac]).flatMap((mac) => (mac && isUnicastMac(mac) ? mac : [])),
  ),
];
const bounded = (list: string[]) => [...new Set(list)].slice(0, MOST_OWN_ADDRESSES);

export class SurroundingsWatch {
  /** A router has been asked for its MAC, and has not answered yet. */
  isResolving = false;
  /** The kernel forgets a neighbour that it has no use for, and guests still send to it. */
  #routers = new Map<string, string | undefined>();

  async read(uplinks: number[], interfaces: NetworkInterface[]): Promise<Surroundings> {
    const facing = facingTheFabric(uplinks, interfaces);
    const macs = macsOf([...facing]);
    const routing = interfaces.filter(({ kind, master }) => kind !== 'macvtap' && !master);
    const isFacing = (ifindex: number) => Number([...facing].some((device) => device.ifindex === ifindex));
    const addresses = (await listAddresses()).sort((a, b) => isFacing(b.ifindex) - isFacing(a.ifindex));

    const found = await findDefaultRouters();
    this.isResolving = [...found].some(([hop, mac]) => !mac && !this.#routers.has(hop));
    this.#routers = new Map([...found].map(([hop, mac]) => [hop, mac ?? this.#routers.get(hop)]));
    return {
      macs: bounded(macs),
      localMacs: macsOf(routing).filter((mac) => !macs.includes(mac)),
      hasTunnel: interfaces.some(({ kind, master }) => master !== 0 && TUNNEL_KINDS.includes(kind)),
      ips: bounded(addresses.map(({ ip }) => ip)),
      subnets: bounded(addresses.map(({ ip, prefixLength }) => prefixOf(ip, prefixLength))),
      routerMacs: bounded([...this.#routers.values()].flatMap((mac) => mac ?? [])),
    };
  }
}
