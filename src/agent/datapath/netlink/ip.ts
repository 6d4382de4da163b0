/** A host's IP addresses, and the routers that it sends through. */
import { ipOfBytes } from '../../../model/ip.js';
import { codeOf } from '../../../model/errors.js';
import { align, Attributes, bytes } from './attributes.js';
import { Flag } from './request.js';
import { call, macIn, Type } from './route.js';

const Family = { four: 2, six: 10 } as const;
const AddressAttribute = { address: 1, local: 2 } as const;
const RouteAttribute = { destination: 1, device: 4, gateway: 5, multipath: 9, via: 18 } as const;
const NeighbourAttribute = { ip: 1, mac: 2 } as const;
const IFADDRMSG_LENGTH = 8;
const RTMSG_LENGTH = 12;
const RTNEXTHOP_LENGTH = 8;
const NDMSG_LENGTH = 12;
const RT_SCOPE_LINK = 253;
const RTM_F_FIB_MATCH = 0x2000;
const NTF_USE = 1;

/** Addresses kept for documentation, which only a default route has. They are looked up, and nothing is sent to them. */
const FAR_AWAY = [Buffer.of(192, 0, 2, 1), Buffer.from('20010db8ffff'.padEnd(31, '0') + '1', 'hex')];

const familyOf = (address: Buffer) => (address.length === 4 ? Family.four : Family.six);

export interface InterfaceAddress {
  ifindex: number;
  ip: string;
  prefixLength: number;
}

/** The host's addresses that another machine could send to through a router. */
export async function listAddresses(): Promise<InterfaceAddress[]> {
  const replies = await call('list addresses', Type.getAddress, Flag.dump, Buffer.alloc(IFADDRMSG_LENGTH));
  return replies.flatMap((reply) => {
    const attributes = new Attributes(reply.subarray(IFADDRMSG_LENGTH));
    const address = attributes.bytes(
      attributes.has(AddressAttribute.local) ? AddressAttribute.local : AddressAttribute.address,
    );
    if (reply.readUInt8(3) >= RT_SCOPE_LINK || ![4, 16].includes(address.length)) return [];
    return { ifindex: reply.readUInt32LE(4), ip: ipOfBytes(address), prefixLength: reply.readUInt8(1) };
  });
}

interface NextHop {
  ifindex: number;
  ip: Buffer;
}

function hopIn(ifindex: number, attributes: Attributes): NextHop[] {
  const ip = attributes.has(RouteAttribute.via)
    ? attributes.bytes(RouteAttribute.via).subarray(2)
    : attributes.bytes(RouteAttribute.gateway);
  return ip.length ? [{ ifindex, ip }] : [];
}

async function nextHopsTo(address: Buffer): Promise<NextHop[]> {
  const header = Buffer.alloc(RTMSG_LENGTH);
  header.set([familyOf(address), 8 * address.length]);
  header.writeUInt32LE(RTM_F_FIB_MATCH, 8);
  // The kernel says that there is no route with any of half a dozen errors.
  const [reply] = await call(
    'find a route',
    Type.getRoute,
    0,
    header,
    bytes(RouteAttribute.destination, address),
  ).catch(() => []);
  if (!reply) return [];
  const attributes = new Attributes(reply.subarray(RTMSG_LENGTH));
  const hops = hopIn(attributes.number(RouteAttribute.device), attributes);
  for (let rest = attributes.bytes(RouteAttribute.multipath); rest.length >= RTNEXTHOP_LENGTH;) {
    const length = Math.max(RTNEXTHOP_LENGTH, rest.readUInt16LE(0));
    hops.push(...hopIn(rest.readInt32LE(4), new Attributes(rest.subarray(RTNEXTHOP_LENGTH, length))));
    rest = rest.subarray(align(length));
  }
  return hops;
}

function neighbourMessage({ ifindex, ip }: NextHop, flags: number): Buffer[] {
  const header = Buffer.alloc(NDMSG_LENGTH);
  header.writeUInt8(familyOf(ip), 0);
  header.writeInt32LE(ifindex, 4);
  header.writeUInt8(flags, 10);
  return [header, bytes(NeighbourAttribute.ip, ip)];
}

/** If the kernel does not know it, this has it ask, so that a later call does. */
async function macOf(hop: NextHop): Promise<string | undefined> {
  const [reply] = await call('find a neighbour', Type.getNeighbour, 0, ...neighbourMessage(hop, 0)).catch(
    (error: unknown) => {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENODEV') return [];
      throw error;
    },
  );
  const found = reply && new Attributes(reply.subarray(NDMSG_LENGTH)).bytes(NeighbourAttribute.mac);
  if (!found?.length)
    await call('resolve a neighbour', Type.newNeighbour, Flag.create, ...neighbourMessage(hop, NTF_USE)).catch(
      () => [],
    );
  return found && macIn(found);
}

/** The next hops of the default routes, by their addresses. A MAC is undefined until the router has answered. */
export async function findDefaultRouters(): Promise<Map<string, string | undefined>> {
  const routers = new Map<string, string | undefined>();
  for (const address of FAR_AWAY) {
    for (const hop of await nextHopsTo(address)) routers.set(`${ipOfBytes(hop.ip)}%${hop.ifindex}`, await macOf(hop));
  }
  return routers;
}
