/**
 * Which IP addresses are outside the fabric. A tag for a gateway must not go to one that is inside, where it would leave
 * its tree, so doubt counts as inside: private addresses, the hosts' subnets, and the neighbourhood of each VM's address.
 */
import { MAX_ROUTES } from '../../model/addresses.js';
import type { Fabric } from '../../model/fabric.js';
import { isIpv6, prefixHas, prefixOf, splitPrefix } from '../../model/ip.js';

/** With those that no router forwards. */
const PRIVATE = ['10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '100.64.0.0/10', '169.254.0.0/16', 'fc00::/6'];
const EVERYWHERE = ['0.0.0.0/0', '2000::/3'];
const NEIGHBOURHOOD = { four: 24, six: 48 };

export interface OutsideRoute {
  prefix: string;
  isOutside: boolean;
}

function widened(subnet: string, bits: number): string {
  const { ip, length } = splitPrefix(subnet);
  return prefixOf(ip, Math.min(length, isIpv6(ip) ? NEIGHBOURHOOD.six - 2 * bits : NEIGHBOURHOOD.four - bits));
}

export class InsideSubnets {
  /** How many hosts and VMs have each public subnet. */
  readonly #counts = new Map<string, number>();

  /** Each is a subnet or an address. */
  replace(old: string[], now: string[]): void {
    for (const subnet of old) this.#count(subnet, -1);
    for (const subnet of now) this.#count(subnet, 1);
  }

  /** The longest first. `gatewayIps` are the ends of tunnels to the outside. */
  routes({ spec, gateways }: Fabric, gatewayIps: string[]): OutsideRoute[] {
    const beyond = [...gateways.values()].flatMap(({ gateway }) => gateway?.routes ?? EVERYWHERE);
    const stated = [
      ...[...new Set([...beyond, ...gatewayIps.map((ip) => prefixOf(ip))])].map((prefix) => ({
        prefix,
        isOutside: true,
      })),
      ...[...PRIVATE, ...(spec.inside ?? [])].map((prefix) => ({ prefix, isOutside: false })),
    ];
    let found = [...this.#counts.keys()].sort();
    // Too many are merged with their neighbours, which only ever makes more of the outside best effort.
    for (let bits = 1; stated.length + found.length > MAX_ROUTES && bits <= NEIGHBOURHOOD.four; bits++)
      found = [...new Set(found.map((subnet) => widened(subnet, bits)))];
    return [...stated, ...found.map((prefix) => ({ prefix, isOutside: false }))].sort(
      (a, b) => splitPrefix(b.prefix).length - splitPrefix(a.prefix).length,
    );
  }

  #count(subnet: string, change: number): void {
    if (PRIVATE.some((prefix) => prefixHas(prefix, subnet))) return;
    const key = widened(subnet, 0);
    const count = (this.#counts.get(key) ?? 0) + change;
    if (count) this.#counts.set(key, count);
    else this.#counts.delete(key);
  }
}
