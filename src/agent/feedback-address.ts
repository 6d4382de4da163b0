import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { prefixHas, prefixOf, splitPrefix } from '../model/ip.js';
import { InputError, present, quote } from '../model/errors.js';
import { DEFAULT_FEEDBACK_PORT } from '../protocol/feedback.js';
import { MOST_CHOICES, type Address } from '../protocol/rates.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import { facingTheFabric } from './steering/surroundings.js';

/** Loopback and link-local addresses. */
const UNROUTABLE = /^(127\.|169\.254\.|::1$|fe[89ab].:)/;

/**
 * The host's addresses on the devices that send through its uplinks, each with the length of its prefix. IPv4 comes
 * first, and then those nearest the uplink. A host that routes over unnumbered links has its address on the loopback device.
 */
export function candidatesOf(uplinks: number[], interfaces: NetworkInterface[], all = networkInterfaces()): string[] {
  const on = (names: string[]) =>
    names
      .flatMap((name) => all[name] ?? [])
      .filter(({ address }) => !UNROUTABLE.test(address))
      .sort((a, b) => a.family.localeCompare(b.family))
      .map(({ address, cidr }) => cidr ?? address);
  const facing = [...facingTheFabric(uplinks, interfaces)];
  const found = on(facing.map(({ name }) => name));
  return (found.length || !facing.length ? found : on(['lo'])).slice(0, MOST_CHOICES);
}

/**
 * Of several candidates, each host takes the one whose subnet the most hosts could use, and then the one that they put
 * first. That goes by what the hosts could choose, and not by what they have chosen, so they agree at once and stay agreed.
 */
export function chooseAddress(candidates: string[], peers: Address[] = []): Address | undefined {
  const ipOf = (candidate: string) => splitPrefix(candidate).ip;
  const own = candidates.map(ipOf);
  if (own.length < 2) return own[0] === undefined ? undefined : { ip: own[0], port: DEFAULT_FEEDBACK_PORT };
  const offers = peers.map(({ ip, choices = [ip] }) => choices);
  // An address that another host has too, as the anycast gateway of a guests' network is, leads to neither.
  const unique = candidates.filter((candidate) => !offers.some((ips) => ips.includes(ipOf(candidate))));
  const scored = (unique.length ? unique : candidates).map((candidate) => {
    const { ip, length } = splitPrefix(candidate);
    const ranks = [own, ...offers].map((ips) => ips.findIndex((each) => prefixHas(candidate, each)));
    const found = ranks.filter((rank) => rank >= 0);
    return { ip, subnet: prefixOf(ip, length), hosts: found.length, rank: found.reduce((sum, each) => sum + each) };
  });
  scored.sort((a, b) => b.hosts - a.hosts || a.rank - b.rank || a.subnet.localeCompare(b.subnet, 'en'));
  return { ip: present(scored[0]).ip, port: DEFAULT_FEEDBACK_PORT, choices: own };
}

/** Where other agents could reach this one, before it knows of any. */
export function addressOf(uplink: number | undefined, interfaces: NetworkInterface[]): Address | undefined {
  return chooseAddress(candidatesOf(uplink ? [uplink] : [], interfaces));
}

export function parseFeedbackAddress(text: string): Address {
  const [, bracketed, plain, port = DEFAULT_FEEDBACK_PORT] = /^(?:\[(.*)\]|([\d.]+))(?::(\d+))?$/.exec(text) ?? [];
  const ip = bracketed ?? plain ?? text;
  if (!isIP(ip) || /^[0.:]+$|%/.test(ip) || Number(port) < 1 || Number(port) > 65535) {
    throw new InputError(`${quote(text)} is not an address that other hosts can reach; write IP or IP:port`);
  }
  return { ip, port: Number(port) };
}
