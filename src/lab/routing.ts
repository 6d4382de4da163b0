/**
 * A fabric with several paths is routed, with ECMP over the shortest. Links are unnumbered, as under BGP in most
 * datacenters: a next hop is a neighbour's IPv6 link-local address. The lab itself stands in for the routing protocol.
 */
import {
  hostsAndGatewaysOf,
  peerOf,
  rackOf,
  type Fabric,
  type FabricNode,
  type Host,
  type Port,
  type Switch,
} from '../model/fabric.js';

/** Flows spread by their ports, and a hop with no carrier is skipped at once. */
export const ROUTER_SETTINGS = [
  'ipv4/ip_forward',
  'ipv6/conf/all/forwarding',
  'ipv4/fib_multipath_hash_policy',
  'ipv6/fib_multipath_hash_policy',
  'ipv4/conf/all/ignore_routes_with_linkdown',
  'ipv6/conf/all/ignore_routes_with_linkdown',
];

export const EVERYWHERE = ['0.0.0.0/0', '::/0'];

export const linkLocalOf = ({ side }: Port) => `fe80::${side + 1}`;

export function routesBy(prefixes: string[], ports: Port[]): string[] {
  return prefixes.map((prefix) => {
    const hops = ports.map((port) => `nexthop via inet6 ${linkLocalOf(peerOf(port))} dev ${port.name}`);
    return `route replace ${ports.length ? '' : 'unreachable '}${prefix} ${hops.join(' ')}`;
  });
}

/** Each switch's `ip` commands for a route to every host and its VMs, and to each gateway, when the ports in `down` have no carrier. */
export function routeFabric(
  fabric: Fabric,
  prefixesOf: (host: Host) => string[],
  down: ReadonlySet<Port>,
): Map<Switch, string[]> {
  const live = ({ ports }: FabricNode) => ports.filter(({ link }) => !link.ends.some((end) => down.has(end)));
  const routes = new Map([...fabric.switches.values()].map((device) => [device, [] as string[]]));
  for (const host of hostsAndGatewaysOf(fabric)) {
    const hops = new Map<FabricNode, number>([
      [host, 0],
      [rackOf(host), 1],
    ]);
    for (const [node, count] of hops) {
      for (const { node: next } of live(node).map(peerOf)) if (!hops.has(next)) hops.set(next, count + 1);
    }
    for (const [device, commands] of routes) {
      const nearer = live(device).filter((port) => hops.get(peerOf(port).node) === (hops.get(device) ?? NaN) - 1);
      commands.push(...routesBy(prefixesOf(host), nearer));
    }
  }
  return routes;
}
