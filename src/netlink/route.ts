/** The little of rtnetlink that the agent needs: interfaces, root qdiscs, and word that either has changed. */
import { addon, type Subscription } from './addon.js';
import { Attributes, string, u32 } from './attributes.js';
import { Flag, Protocol, request } from './request.js';

const Type = { getLink: 18, newQdisc: 36, deleteQdisc: 37, getQdisc: 38 } as const;
const LinkAttribute = { name: 3, lower: 5, master: 10, info: 18, extensionMask: 29 } as const;
const IFLA_INFO_KIND = 1;
const RTEXT_FILTER_SKIP_STATS = 8;
const IFF_RUNNING = 0x40;
const TCA_KIND = 1;
const RTMGRP_LINK = 0x1;
const RTMGRP_TC = 0x8;
const IFINFOMSG_LENGTH = 16;
const TCMSG_LENGTH = 20;

export const ROOT_PARENT = 0xffffffff;
export const INGRESS_PARENT = 0xfffffff1;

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

export interface Qdisc {
  ifindex: number;
  kind: string;
  /** 0 for one that the kernel made by default. */
  handle: number;
  parent: number;
}

function call(operation: string, type: number, flags: number, ...payload: Buffer[]): Promise<Buffer[]> {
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

export async function listQdiscs(): Promise<Qdisc[]> {
  const replies = await call('list qdiscs', Type.getQdisc, Flag.dump, Buffer.alloc(TCMSG_LENGTH));
  return replies.map((reply) => ({
    ifindex: reply.readInt32LE(4),
    handle: reply.readUInt32LE(8),
    parent: reply.readUInt32LE(12),
    kind: new Attributes(reply.subarray(TCMSG_LENGTH)).string(TCA_KIND),
  }));
}

function rootOf(ifindex: number, handle: number): Buffer {
  return Buffer.from(Uint32Array.of(0, ifindex, handle, ROOT_PARENT, 0).buffer);
}

export async function replaceRootQdisc(ifindex: number, handle: number, kind: string): Promise<void> {
  const flags = Flag.create | Flag.replace;
  await call(`add the ${kind} qdisc`, Type.newQdisc, flags, rootOf(ifindex, handle), string(TCA_KIND, kind));
}

/** The kernel puts its default back. It refuses if the root is of another kind. */
export async function deleteRootQdisc(ifindex: number, kind: string): Promise<void> {
  await call(`remove the ${kind} qdisc`, Type.deleteQdisc, 0, rootOf(ifindex, 0), string(TCA_KIND, kind));
}

export function watchInterfacesAndQdiscs(onChange: () => void): Subscription {
  return new (addon().Subscription)(Protocol.route, RTMGRP_LINK | RTMGRP_TC, onChange);
}
