/** The little of rtnetlink that the agent needs: interfaces, and word that the network has changed. */
import { addon, type Subscription } from './addon.js';
import { Attributes, u32 } from './attributes.js';
import { Flag, Protocol, request } from './request.js';

export const Type = {
  newLink: 16,
  deleteLink: 17,
  getLink: 18,
  newQdisc: 36,
  deleteQdisc: 37,
  getQdisc: 38,
  newClass: 40,
  deleteClass: 41,
  getClass: 42,
  newFilter: 44,
  deleteFilter: 45,
  getFilter: 46,
} as const;
const LinkAttribute = { name: 3, lower: 5, master: 10, info: 18, extensionMask: 29 } as const;
const IFLA_INFO_KIND = 1;
const RTEXT_FILTER_SKIP_STATS = 8;
const IFF_RUNNING = 0x40;
const RTNLGRP_LINK = 1;
const RTNLGRP_TC = 4;
const IFINFOMSG_LENGTH = 16;

export interface NetworkInterface {
  ifindex: number;
  name: string;
  /** "veth", "tun", "bond" and so on. Empty for a physical one. */
  kind: string;
  /** What it is stacked on, such as a VLAN's parent. */
  lower: number;
  master: number;
  running: boolean;
}

export function call(operation: string, type: number, flags: number, ...payload: Buffer[]): Promise<Buffer[]> {
  return request({ operation, protocol: Protocol.route, type, flags, payload });
}

export async function listInterfaces(): Promise<NetworkInterface[]> {
  const brief = u32(LinkAttribute.extensionMask, RTEXT_FILTER_SKIP_STATS);
  const replies = await call('list interfaces', Type.getLink, Flag.dump, Buffer.alloc(IFINFOMSG_LENGTH), brief);
  return replies.map((reply) => {
    const attributes = new Attributes(reply.subarray(IFINFOMSG_LENGTH));
    return {
      ifindex: reply.readInt32LE(4),
      name: attributes.string(LinkAttribute.name),
      kind: attributes.nested(LinkAttribute.info).string(IFLA_INFO_KIND),
      lower: attributes.number(LinkAttribute.lower),
      master: attributes.number(LinkAttribute.master),
      running: (reply.readUInt32LE(8) & IFF_RUNNING) !== 0,
    };
  });
}

export const REMOVALS = [Type.deleteLink, Type.deleteQdisc, Type.deleteFilter];

/** By default: any change to an interface, and the loss of a qdisc or a filter, which includes its replacement. */
export function watchNetwork(onChange: () => void, types = [Type.newLink, ...REMOVALS]): Subscription {
  return new (addon().Subscription)(Protocol.route, [RTNLGRP_LINK, RTNLGRP_TC], types, onChange);
}
