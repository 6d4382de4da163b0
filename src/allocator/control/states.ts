/** What each host and switch should have, given the tenants and their leases. */
import { classMapOf } from '../../binding/classes.js';
import { gatewaysOf, tagOf } from '../../binding/describe.js';
import { taggedBinding, type Leases } from '../../binding/leases.js';
import { pinsOf, type AddressesOf } from '../../binding/pins.js';
import { planPort, type Occupant } from '../../binding/ports.js';
import { coveredOn } from '../../model/tenants/auto.js';
import { present } from '../../model/errors.js';
import { hasLoops, switchesOf, type Fabric, type Host, type Link, type Port } from '../../model/fabric.js';
import { namedVmsOn, outsideBpsOn, ownGuaranteesOf, reservedOn } from '../../model/hose.js';
import { isUnwritten } from '../../model/levels.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../../model/rate.js';
import { needsQueue, type Tenant, type TenantSpec } from '../../model/tenant.js';
import type { Ledger } from '../../placement/ledger.js';
import { portStateOf } from '../../switches/driver.js';
import type { HostDesire } from '../peers/host-peer.js';
import type { States } from '../peers/publisher.js';
import type { Allowances } from './allowances.js';

export function occupantsOf(ledger: Ledger, leases: Leases, link: Link): Occupant[] {
  return ledger.tenantsOn(link).map((tenant) => {
    const lease = leases.of(tenant);
    return { tenant, binding: lease?.binding, moving: lease?.phase !== 'dedicated' };
  });
}

function guaranteesOf(tenant: Tenant, host: Host) {
  const { spec } = tenant;
  const usual = { guaranteeBps: spec.guarantee };
  const own = ownGuaranteesOf(spec);
  if (!own.length) return usual;
  return {
    ...usual,
    namedVms: namedVmsOn(tenant, host).map(([name, hose]) => ({
      name,
      guaranteeBps: hose.outBps,
      outsideBps: spec.interfaces?.[name]?.outside,
    })),
  };
}

/** A gateway has no VMs, and tags for the tenants that reach it. */
export function tenantsTaggedBy(ledger: Ledger, host: Host): readonly Tenant[] {
  return host.gateway ? [...new Set(host.ports.flatMap(({ link }) => ledger.tenantsOn(link)))] : ledger.tenantsAt(host);
}

/** A host keeps a tenant's outside traffic apart from the rest, so it is told of each part of the reservation. */
function termsOf(fabric: Fabric, tenant: Tenant, host: Host) {
  const { outside, service } = tenant.spec;
  const reservationBps = reservedOn(fabric, tenant, host).outBps;
  if (host.gateway) return { reservationBps, guaranteeBps: outside ?? MIN_RATE_BPS };
  const outsideBps = Math.min(reservationBps, outsideBpsOn(tenant, host));
  const insideBps = reservationBps - outsideBps;
  return {
    reservationBps: insideBps < MIN_RATE_BPS ? 0 : insideBps,
    ...guaranteesOf(tenant, host),
    ...(service && { service }),
    ...(outside &&
      outsideBps && {
        outside: { guaranteeBps: outside, reservationBps: outsideBps, tagged: gatewaysOf(tenant).length > 0 },
      }),
  };
}

function uplinksOf({ spec }: Fabric, { ports, bond }: Host): Pick<HostDesire, 'uplink' | 'links'> {
  const { link } = ports.reduce((slowest, port) => (port.link.speedBps < slowest.link.speedBps ? port : slowest));
  const together = (bps: number) => Math.min(MAX_RATE_BPS, spec.paths === 'spread' ? ports.length * bps : bps);
  const links = ports.map(({ name, link: { speedBps } }) => ({ name, speedBps }));
  return {
    uplink: {
      name: bond ?? present(ports[0]).name,
      speedBps: together(link.speedBps),
      systemBps: together(link.systemBps),
      ...(ports.some((port) => port.link.isGuess) && { isGuess: true }),
    },
    ...((bond !== undefined || links.length > 1) && { links }),
  };
}

/** What follows from the kinds of switch that a tenant crosses. */
function crossingsOf({ dscps }: Fabric, tenant: Tenant, { probing }: HostPolicy) {
  const links = [...tenant.links.keys()];
  const switches = links.flatMap(switchesOf);
  return {
    ...(needsQueue(tenant) && links.every(({ dedicatedQueues }) => dedicatedQueues > 0) && { isPromotable: true }),
    ...(switches.some(isUnwritten) && probing !== 'off' && { excessDscp: dscps.excess }),
    ...(switches.some(({ driver }) => driver === 'fifo') && { crossesFifo: true }),
    ...(switches.some(({ driver }) => driver !== 'linux' && driver !== 'ovs') && { probed: true }),
  };
}

/** What a host must know of the tenants that its VMs name, or that it has asked about, even where they have no place. */
export function namingOf(specs: TenantSpec[]): Pick<HostDesire, 'following' | 'aliases' | 'limits'> {
  const following = specs.flatMap(({ name, covered }) => (covered ? name : []));
  const aliases = specs.flatMap(({ name, aliases = [] }) => aliases.map((alias) => [alias, name] as const));
  const limits = specs.flatMap(({ name, limit }) => (limit ? [[name, limit] as const] : []));
  return {
    ...(limits.length && { limits: Object.fromEntries(limits.sort()) }),
    ...(following.length && { following: following.sort() }),
    ...(aliases.length && { aliases: Object.fromEntries(aliases.sort()) }),
  };
}

/** What the allocator tells every host alike. */
export type HostPolicy = Pick<HostDesire, 'intervalMs' | 'probing' | 'onDemand'>;

export function statesOf(
  ledger: Ledger,
  leases: Leases,
  policy: HostPolicy,
  addressesOf: AddressesOf = () => [],
  lingeringBpsAt: (port: Port) => number = () => 0,
  allowances?: Allowances,
): States {
  const { fabric } = ledger;
  // Each of a tenant's hosts needs the same answer, and a changed tenant is a new object.
  const known = new WeakMap<Tenant, ReturnType<typeof crossingsOf>>();
  const crossings = (tenant: Tenant) =>
    known.get(tenant) ?? known.set(tenant, crossingsOf(fabric, tenant, policy)).get(tenant);
  return {
    ofHost(host) {
      return {
        mode: 'enforce',
        ...policy,
        ...uplinksOf(fabric, host),
        dscpPool: fabric.dscps.all,
        unreservedDscp: fabric.dscps.unreserved,
        tenants: tenantsTaggedBy(ledger, host).map((tenant) => {
          const { queue, dscp } = tagOf(fabric, tenant, taggedBinding(leases.of(tenant)));
          const express = allowances?.of(tenant, host);
          return {
            name: tenant.spec.name,
            vms: tenant.hosts.get(host) ?? 0,
            dscp,
            covered: host.gateway ? undefined : coveredOn(tenant.spec, host.name),
            ...termsOf(fabric, tenant, host),
            limited: queue === 'shared',
            ...(express && { express }),
            ...crossings(tenant),
          };
        }),
      };
    },
    ofSwitch: (device) => ({
      dscpPool: fabric.dscps.all,
      controlDscp: fabric.dscps.control,
      classes: classMapOf(fabric.dscps, device),
      pins: hasLoops(fabric) ? pinsOf(ledger, device, addressesOf) : undefined,
      ports: device.ports.map((port) => {
        const conditions = { lingeringBps: lingeringBpsAt(port), slowdown: ledger.slowdowns.get(port.link) ?? 1 };
        const queues = planPort(fabric, port, device, occupantsOf(ledger, leases, port.link), conditions);
        allowances?.note(port, queues);
        return portStateOf(port, queues);
      }),
    }),
  };
}
