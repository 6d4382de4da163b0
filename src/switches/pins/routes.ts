/**
 * Pins as host routes. A pin only narrows the switch's own route to one of its next hops. So it cannot make a loop or
 * send traffic anywhere new, and when routing withdraws that hop, the pin goes and ECMP is back.
 */
import type { Pin } from '../../binding/pins.js';
import { canonicalIp, prefixOf, splitPrefix, widthOf } from '../../model/ip.js';

/** Marks QShare's routes. No routing daemon has this number. */
export const PROTOCOL = '81';

export const MAIN_TABLE = '254';
/**
 * A routing daemon takes a pin in the main table for a better route. It may announce it, and it withdraws its own host
 * route to that address, which the pin rests on. So pins have a table of their own, except where only the daemon can
 * hand them to an ASIC.
 */
export const OWN_TABLE = '81';

interface Hop {
  dev?: string;
  gateway?: string;
  via?: { family: string; host: string };
  flags?: string[];
}

/** As `ip -json -N route` prints it. */
export interface Route extends Hop {
  dst: string;
  table?: string;
  protocol?: string;
  metric?: number;
  /** Only IPv6 routes have it. */
  pref?: unknown;
  nexthops?: Hop[];
}

function wordsOf({ dev = '', gateway, via, flags = [] }: Hop): string {
  const next = via ? `via ${via.family} ${via.host} ` : gateway ? `via ${gateway} ` : '';
  return `${next}dev ${dev}${flags.includes('onlink') ? ' onlink' : ''}`;
}

function prefixOfRoute({ dst, pref }: Route): string {
  const everything = pref === undefined ? '0.0.0.0/0' : '::/0';
  const { ip, length } = splitPrefix(dst === 'default' ? everything : dst);
  return prefixOf(ip, length);
}

/** Finds the route with the longest prefix that has an address, and of several the one with the lowest metric. */
function lookUpIn(routes: Route[]): (address: string) => Route | undefined {
  const byMetric = routes.toSorted((a, b) => (b.metric ?? 0) - (a.metric ?? 0));
  const byPrefix = new Map(byMetric.map((route) => [prefixOfRoute(route), route]));
  const lengths = [...new Set([...byPrefix.keys()].map((prefix) => splitPrefix(prefix).length))].sort((a, b) => b - a);
  return (address) => {
    const longest = lengths.find((length) => length <= widthOf(address) && byPrefix.has(prefixOf(address, length)));
    return longest === undefined ? undefined : byPrefix.get(prefixOf(address, longest));
  };
}

const isHostRoute = ({ dst }: Route) => dst !== 'default' && !dst.includes('/');

/** The `ip` commands that give a switch these pins in `table`, the ports that they touch, and the pins that its routes do not allow. */
export function routeChanges(all: Route[], pins: Pin[], table: string) {
  const tableOf = (route: Route) => route.table ?? MAIN_TABLE;
  const routeTo = lookUpIn(all.filter((route) => tableOf(route) === MAIN_TABLE && route.protocol !== PROTOCOL));
  const stale = new Map(
    all
      .filter(({ protocol }) => protocol === PROTOCOL)
      .map((route) => [`${canonicalIp(route.dst)} table ${tableOf(route)}`, route]),
  );
  const commands: string[] = [];
  const warnings: string[] = [];
  const unpinned: Pin[] = [];
  const ports = new Set<string>();
  for (const { port, addresses } of pins) {
    const barred = addresses.filter((address) => {
      const route = routeTo(address);
      const hops = route?.nexthops ?? (route ? [route] : []);
      const hop = hops.find(
        ({ dev, flags = [] }) => dev === port && !flags.includes('dead') && !flags.includes('linkdown'),
      );
      if (!hop || hops.length === 1) return !hop;
      if (table === MAIN_TABLE && route && isHostRoute(route)) return true;
      const key = `${address} table ${table}`;
      const found = stale.get(key);
      stale.delete(key);
      if (found && wordsOf(found) === wordsOf(hop)) return false;
      commands.push(`route replace ${key} ${wordsOf(hop)} proto ${PROTOCOL} metric 1`);
      ports.add(port);
      return false;
    });
    const more = barred.length > 1 ? ` and ${barred.length - 1} more` : '';
    if (barred[0])
      warnings.push(`no route can be pinned to ${port} for ${barred[0]}${more}, so that traffic is best effort`);
    if (barred[0]) unpinned.push({ port, addresses: barred });
  }
  for (const [key, { dev = '' }] of stale) {
    commands.push(`route del ${key} proto ${PROTOCOL}`);
    ports.add(dev);
  }
  return { commands, warnings, unpinned, ports: [...ports] };
}
