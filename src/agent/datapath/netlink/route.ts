/** The little of rtnetlink that the agent needs: interfaces, and word that the network has changed. */
import { macOfHex } from '../../../model/addresses.js';
import { codeOf, present } from '../../../model/errors.js';
import { addon, type Subscription } from './addon.js';
import { Attributes, u32, wordAt } from './attributes.js';
import { Flag, Protocol, request } from './request.js';

export const Type = {
  newLink: 16,
  deleteLink: 17,
  getLink: 18,
  newAddress: 20,
  deleteAddress: 21,
  getAddress: 22,
  getRoute: 26,
  newNeighbour: 28,
  getNeighbour: 30,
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
const LinkAttribute = {
  mac: 1,
  name: 3,
  lower: 5,
  master: 10,
  info: 18,
  statistics: 23,
  extensionMask: 29,
  lowerNamespace: 37,
} as const;
const Info = { kind: 1, data: 2, masterKind: 4, memberData: 5 } as const;
const IFLA_BOND_MODE = 1;
const IFLA_BOND_SLAVE_STATE = 1;
const IFLA_BOND_SLAVE_PERM_HWADDR = 4;
const BOND_MODE_ACTIVEBACKUP = 1;
const BOND_STATE_BACKUP = 1;
/** Offsets in rtnl_link_stats64. */
const Statistic = { rxBytes: 16, txBytes: 24 } as const;
const RTEXT_FILTER_SKIP_STATS = 8;
const IFF_RUNNING = 0x40;
const RTNLGRP_LINK = 1;
const RTNLGRP_TC = 4;
const RTNLGRP_IPV4_IFADDR = 5;
const RTNLGRP_IPV6_IFADDR = 9;
const IFINFOMSG_LENGTH = 16;

export interface NetworkInterface {
  ifindex: number;
  name: string;
  /** "veth", "tun", "bond" and so on. Empty for a physical one. */
  kind: string;
  /** What it is stacked on, such as a VLAN's parent, if that is in this namespace. */
  lower: number;
  master: number;
  running: boolean;
  /** Absent unless it is Ethernet. */
  mac?: string | undefined;
  /** Of a bond's member: the MAC that it had before, which LACP sends from. */
  ownMac?: string | undefined;
  /** Of a bond's member: the bond does not send by it just now. */
  isStandby?: boolean | undefined;
  /** Only a bond has it. */
  isActiveBackup?: boolean | undefined;
}

export function call(operation: string, type: number, flags: number, ...payload: Buffer[]): Promise<Buffer[]> {
  return request({ operation, protocol: Protocol.route, type, flags, payload });
}

export const macIn = (bytes: Buffer) => (bytes.length === 6 ? macOfHex(bytes.toString('hex')) : undefined);

function interfaceIn(reply: Buffer): NetworkInterface {
  const attributes = new Attributes(reply.subarray(IFINFOMSG_LENGTH));
  const info = attributes.nested(LinkAttribute.info);
  const kind = info.string(Info.kind);
  const isMember = info.string(Info.masterKind) === 'bond';
  return {
    ifindex: reply.readInt32LE(4),
    name: attributes.string(LinkAttribute.name),
    kind,
    lower: attributes.has(LinkAttribute.lowerNamespace) ? 0 : attributes.number(LinkAttribute.lower),
    master: attributes.number(LinkAttribute.master),
    running: (reply.readUInt32LE(8) & IFF_RUNNING) !== 0,
    mac: macIn(attributes.bytes(LinkAttribute.mac)),
    ownMac: isMember ? macIn(info.nested(Info.memberData).bytes(IFLA_BOND_SLAVE_PERM_HWADDR)) : undefined,
    isStandby: isMember ? info.nested(Info.memberData).number(IFLA_BOND_SLAVE_STATE) === BOND_STATE_BACKUP : undefined,
    isActiveBackup:
      kind === 'bond' ? info.nested(Info.data).number(IFLA_BOND_MODE) === BOND_MODE_ACTIVEBACKUP : undefined,
  };
}

const BRIEF = u32(LinkAttribute.extensionMask, RTEXT_FILTER_SKIP_STATS);

export async function listInterfaces(): Promise<NetworkInterface[]> {
  return (await call('list interfaces', Type.getLink, Flag.dump, Buffer.alloc(IFINFOMSG_LENGTH), BRIEF)).map(
    interfaceIn,
  );
}

async function getLink(ifindex: number, ...attributes: Buffer[]): Promise<Buffer> {
  const header = Buffer.alloc(IFINFOMSG_LENGTH);
  header.writeInt32LE(ifindex, 4);
  return present((await call(`find interface ${ifindex}`, Type.getLink, 0, header, ...attributes))[0]);
}

export async function findInterface(ifindex: number): Promise<NetworkInterface> {
  return interfaceIn(await getLink(ifindex, BRIEF));
}

/** What a device has sent and received since it was made. */
export interface Carried {
  txBytes: number;
  rxBytes: number;
}

/** By ifindex. A device that has gone is left out. */
export async function readCarried(ifindexes: number[]): Promise<Map<number, Carried>> {
  const carried = new Map<number, Carried>();
  for (const ifindex of ifindexes) {
    const reply = await getLink(ifindex).catch((error: unknown) => {
      if (codeOf(error) !== 'ENODEV') throw error;
    });
    if (!reply) continue;
    const counts = new Attributes(reply.subarray(IFINFOMSG_LENGTH)).bytes(LinkAttribute.statistics);
    carried.set(ifindex, { txBytes: wordAt(counts, Statistic.txBytes), rxBytes: wordAt(counts, Statistic.rxBytes) });
  }
  return carried;
}

export const REMOVALS = [Type.deleteLink, Type.deleteQdisc, Type.deleteFilter];
const CHANGES = [Type.newLink, Type.newAddress, Type.deleteAddress, ...REMOVALS];

/** By default: any change to an interface or its addresses, and the loss of a qdisc or a filter, which includes its replacement. */
export function watchNetwork(onChange: () => void, types = CHANGES): Subscription {
  const groups = [RTNLGRP_LINK, RTNLGRP_TC, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR];
  return new (addon().Subscription)(Protocol.route, groups, types, onChange);
}
