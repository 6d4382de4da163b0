import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { InputError, quote } from '../model/errors.js';
import { DEFAULT_FEEDBACK_PORT } from '../protocol/feedback.js';
import type { Address } from '../protocol/messages.js';
import type { NetworkInterface } from './datapath/netlink/route.js';

/** Where other agents can reach this one by default: the uplink's address, or its bridge's. IPv4 comes first. */
export function addressOf(uplink: number | undefined, interfaces: NetworkInterface[]): Address | undefined {
  const device = interfaces.find(({ ifindex }) => ifindex === uplink);
  const master = interfaces.find(({ ifindex }) => ifindex === device?.master);
  // Every port of Open vSwitch has its datapath as master, and the host's address is on one of the bridges' own ports.
  const bridges = master?.kind === 'openvswitch' ? interfaces.filter(({ kind }) => kind === master.kind) : [master];
  const all = networkInterfaces();
  const [found] = [device, ...bridges]
    .flatMap((owner) => all[owner?.name ?? ''] ?? [])
    .filter(({ scopeid }) => !scopeid)
    .sort((a, b) => a.family.localeCompare(b.family));
  return found && { ip: found.address, port: DEFAULT_FEEDBACK_PORT };
}

export function parseFeedbackAddress(text: string): Address {
  const [, bracketed, plain, port = DEFAULT_FEEDBACK_PORT] = /^(?:\[(.*)\]|([\d.]+))(?::(\d+))?$/.exec(text) ?? [];
  const ip = bracketed ?? plain ?? text;
  if (!isIP(ip) || /^[0.:]+$|%/.test(ip) || Number(port) < 1 || Number(port) > 65535) {
    throw new InputError(`${quote(text)} is not an address that other hosts can reach; write IP or IP:port`);
  }
  return { ip, port: Number(port) };
}
