/** Traffic control over rtnetlink: qdiscs, and the message that classes and filters have in common with them. */
import { Attributes, string, zeroes } from './attributes.js';
import { Flag } from './request.js';
import { call, Type } from './route.js';

export const TcAttribute = { kind: 1, options: 2, statistics: 7 } as const;
export const TCMSG_LENGTH = 20;

export const ROOT_PARENT = 0xffffffff;
export const INGRESS_PARENT = 0xfffffff1;

export interface TcAddress {
  ifindex: number;
  /** 0 for a qdisc that the kernel made by default. */
  handle: number;
  parent: number;
  /** A class's leaf qdisc, or a filter's priority and protocol. */
  info: number;
}

export interface Qdisc extends TcAddress {
  kind: string;
}

export function tcHeader({ ifindex = 0, handle = 0, parent = 0, info = 0 }: Partial<TcAddress>): Buffer {
  const header = zeroes(TCMSG_LENGTH);
  [ifindex, handle, parent, info].forEach((word, i) => header.writeUInt32LE(word >>> 0, 4 + 4 * i));
  return header;
}

export async function dumpTc(operation: string, type: number, where: Partial<TcAddress>) {
  return (await call(operation, type, Flag.dump, tcHeader(where))).map((reply) => {
    const attributes = new Attributes(reply.subarray(TCMSG_LENGTH));
    return {
      ifindex: reply.readInt32LE(4),
      handle: reply.readUInt32LE(8),
      parent: reply.readUInt32LE(12),
      info: reply.readUInt32LE(16),
      kind: attributes.string(TcAttribute.kind),
      attributes,
    };
  });
}

export async function listQdiscs(): Promise<Qdisc[]> {
  const qdiscs = await dumpTc('list qdiscs', Type.getQdisc, {});
  return qdiscs.map(({ ifindex, handle, parent, info, kind }) => ({ ifindex, handle, parent, info, kind }));
}

export async function setQdisc(
  where: Partial<TcAddress>,
  flags: number,
  kind: string,
  ...options: Buffer[]
): Promise<void> {
  await call(
    `add the ${kind} qdisc`,
    Type.newQdisc,
    flags,
    tcHeader(where),
    string(TcAttribute.kind, kind),
    ...options,
  );
}

export function replaceRootQdisc(ifindex: number, handle: number, kind: string, ...options: Buffer[]): Promise<void> {
  return setQdisc({ ifindex, handle, parent: ROOT_PARENT }, Flag.create | Flag.replace, kind, ...options);
}

/** The kernel puts its default back. Given a kind, it refuses if the qdisc is of another. */
export async function deleteQdisc(ifindex: number, kind: string | undefined, parent = ROOT_PARENT): Promise<void> {
  const check = kind ? [string(TcAttribute.kind, kind)] : [];
  await call(`remove the ${kind ?? 'leaf'} qdisc`, Type.deleteQdisc, 0, tcHeader({ ifindex, parent }), ...check);
}
