/** The hose model: what a tenant is owed on a link follows from the guarantees of its VMs on either side. */
import { peerOf, type Fabric, type Host, type Port, type Reservation } from './fabric.js';
import type { OwnGuarantee, Tenant, TenantSpec } from './tenant.js';
import { coveredOn, placesOf } from './tenants/auto.js';

/** What a VM, or a group of them together, may send and receive. */
export interface Hose {
  outBps: number;
  inBps: number;
}

export const NO_HOSE: Hose = { outBps: 0, inBps: 0 };

/** `one`, and `times` of `other`. */
export function addHose(one: Hose, other: Hose, times = 1): Hose {
  return { outBps: one.outBps + times * other.outBps, inBps: one.inBps + times * other.inBps };
}

export function vmHose(spec: TenantSpec, own?: OwnGuarantee): Hose {
  const outBps = own?.guarantee ?? spec.guarantee;
  return { outBps, inBps: own?.inbound ?? spec.inbound ?? outBps };
}

type Placed = Pick<Tenant, 'spec' | 'hosts' | 'moves'>;

/** The own guarantees of the VMs that have one and have a place. A migrating VM counts once. */
export function ownGuaranteesOf(spec: TenantSpec): OwnGuarantee[] {
  const { interfaces, vmGuarantees = {} } = spec;
  if (!interfaces) return Object.values(vmGuarantees);
  return [...new Set(placesOf(spec).map(({ id }) => id))].flatMap((id) => interfaces[id] ?? []);
}

/** The VMs on a host that have a guarantee of their own. One that is migrating is on both its hosts. */
export function namedVmsOn({ spec, moves }: Placed, host: Host): [name: string, hose: Hose][] {
  const { interfaces } = spec;
  if (interfaces) return (coveredOn(spec, host.name) ?? []).map((id) => [id, vmHose(spec, interfaces[id])]);
  return Object.entries(spec.vmGuarantees ?? {})
    .filter(([name, own]) => own.host === host.name || moves?.some(({ vm, to }) => vm === name && to === host))
    .map(([name, own]) => [name, vmHose(spec, own)]);
}

export function hosesOf(tenant: Placed): Map<Host, Hose> {
  const usual = vmHose(tenant.spec);
  return new Map(
    [...tenant.hosts].map(([host, vms]) => {
      const named = namedVmsOn(tenant, host).map(([, hose]) => hose);
      return [host, named.reduce((sum, hose) => addHose(sum, hose), addHose(NO_HOSE, usual, vms - named.length))];
    }),
  );
}

/**
 * The most that can cross a link, however the tenant's VMs are divided. It only matters to one that is migrating, whose
 * VMs count on both sides and run on one.
 */
export function peakBpsOf(spec: TenantSpec): number {
  if (spec.vmGuarantees ?? spec.interfaces) return Infinity;
  const { outBps, inBps } = vmHose(spec);
  const senders = Math.floor((spec.vms * inBps) / (outBps + inBps));
  return Math.max(senders * outBps, (spec.vms - senders - 1) * inBps);
}

/**
 * No more can cross a link than one side may send, or than the other may receive. With N VMs of B each and m of them
 * on one side, that is B·min(m, N−m). `near` is the part of `whole` that is on the side of `port`.
 */
export function reservationAt(port: Port, near: Hose, whole: Hose, peakBps: number): Reservation {
  const leaving = Math.min(near.outBps, whole.inBps - near.inBps, peakBps);
  const arriving = Math.min(near.inBps, whole.outBps - near.outBps, peakBps);
  return port.side === 0 ? [leaving, arriving] : [arriving, leaving];
}

/** The tenant's reservation for what leaves by `port`. */
export function reservedAt({ links }: Tenant, port: Port): number {
  return links.get(port.link)?.[port.side] ?? 0;
}

/** What the links of a host have together. Under `spread` each has a part, and otherwise each has the whole. */
export function overUplinks({ spec }: Fabric, { ports }: Host, bpsOf: (uplink: Port) => number): number {
  const each = ports.map(bpsOf);
  return spec.paths === 'spread' ? each.reduce((sum, bps) => sum + bps, 0) : Math.max(...each);
}

/** What the tenant has reserved for one of its hosts to send and to receive. */
export function reservedOn(fabric: Fabric, tenant: Tenant, host: Host): Hose {
  return {
    outBps: overUplinks(fabric, host, (uplink) => reservedAt(tenant, uplink)),
    inBps: overUplinks(fabric, host, (uplink) => reservedAt(tenant, peerOf(uplink))),
  };
}

/** The part of a reservation that comes with no tag. */
export function untaggedAt({ untagged }: Tenant, port: Port): number {
  return untagged?.get(port.link)?.[port.side] ?? 0;
}

/** What so many VMs have to the outside together, where `own` are the guarantees of those that have their own. */
function outsideBpsOf({ outside = 0 }: TenantSpec, vms: number, own: OwnGuarantee[]): number {
  return own.reduce((sum, each) => sum + (each.outside ?? outside) - outside, vms * outside);
}

/** A VM that is migrating is on two hosts, and sends from one. */
export const wholeOutsideBpsOf = (spec: TenantSpec) => outsideBpsOf(spec, spec.vms, ownGuaranteesOf(spec));

/** What the VMs on a host have to the outside together, each way. */
export function outsideBpsOn({ spec, hosts }: Placed, host: Host): number {
  const own = (spec.interfaces && coveredOn(spec, host.name))?.flatMap((id) => spec.interfaces?.[id] ?? []);
  return outsideBpsOf(spec, hosts.get(host) ?? 0, own ?? []);
}
