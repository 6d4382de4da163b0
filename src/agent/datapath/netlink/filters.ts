/** tc filters on an interface's clsact qdisc, or on one that has classes. */
import { nested, string, u32 } from './attributes.js';
import { Flag } from './request.js';
import { call, Type } from './route.js';
import { dumpTc, INGRESS_PARENT, setQdisc, TcAttribute, tcHeader, type TcAddress } from './tc.js';

export const Side = { ingress: 0xfffffff2, egress: 0xfffffff3 } as const;

const BpfAttribute = { fd: 6, name: 7, flags: 8, id: 11 } as const;
const DIRECT_ACTION = 1;
const CLSACT_HANDLE = 0xffff0000;
const ALL_PROTOCOLS = 0x0300;

export interface Filter extends TcAddress {
  kind: string;
  priority: number;
  /** An eBPF filter's. */
  name: string;
  programId: number;
}

/** Fails with EEXIST if the interface has one, or has an ingress qdisc in its place. */
export function addClsact(ifindex: number): Promise<void> {
  return setQdisc({ ifindex, handle: CLSACT_HANDLE, parent: INGRESS_PARENT }, Flag.create | Flag.exclusive, 'clsact');
}

/** In the order in which they run. */
export async function listFilters(ifindex: number, side: number): Promise<Filter[]> {
  const filters = await dumpTc('list tc filters', Type.getFilter, { ifindex, parent: side });
  return filters.map(({ attributes, handle, info, kind }) => {
    const options = kind === 'bpf' ? attributes.nested(TcAttribute.options) : undefined;
    const name = options?.string(BpfAttribute.name) ?? '';
    const programId = options?.number(BpfAttribute.id) ?? 0;
    return { ifindex, parent: side, handle, info, kind, priority: info >>> 16, name, programId };
  });
}

/** The earliest priority that an eBPF filter can have. A priority that is shared must be of one kind and protocol. */
export function firstOpenPriority(filters: Filter[]): number {
  const taken = new Set(
    filters
      .filter(({ kind, info }) => kind !== 'bpf' || (info & 0xffff) !== ALL_PROTOCOLS)
      .map(({ priority }) => priority),
  );
  let priority = 1;
  while (taken.has(priority)) priority++;
  return priority;
}

/**
 * A filter that is already at that priority and handle gets the new program between two packets. On clsact a program
 * returns an action, and on any other qdisc a class.
 */
export async function setBpfFilter(
  where: Omit<TcAddress, 'info'>,
  priority: number,
  name: string,
  fd: number,
): Promise<void> {
  await call(
    'attach an eBPF program',
    Type.newFilter,
    Flag.create | Flag.replace,
    tcHeader({ ...where, info: priority * 0x10000 + ALL_PROTOCOLS }),
    string(TcAttribute.kind, 'bpf'),
    nested(
      TcAttribute.options,
      u32(BpfAttribute.fd, fd),
      string(BpfAttribute.name, name),
      u32(BpfAttribute.flags, where.parent === Side.ingress || where.parent === Side.egress ? DIRECT_ACTION : 0),
    ),
  );
}

export async function deleteFilter(filter: Filter): Promise<void> {
  await call('detach an eBPF program', Type.deleteFilter, 0, tcHeader(filter), string(TcAttribute.kind, filter.kind));
}
