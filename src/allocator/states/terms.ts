/** What a host is told of its own links, and of the terms of its tenants. */
import { gatewaysOf, tagOf } from '../../binding/describe.js';
import { taggedBinding } from '../../binding/leases.js';
import { present } from '../../model/errors.js';
import { switchesOf, type Fabric, type Host } from '../../model/fabric.js';
import { namedVmsOn, outsideBpsOn, ownGuaranteesOf, reservedOn } from '../../model/hose.js';
import { isUnwritten } from '../../model/levels.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../../model/rate.js';
import { needsQueue, type Tenant } from '../../model/tenant.js';
import { coveredOn } from '../../model/tenants/auto.js';
import type { Ledger } from '../../placement/ledger.js';
import type { Situation } from '../control/situation.js';
import type { HostDesire } from '../peers/host-peer.js';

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
function reservationOf(fabric: Fabric, tenant: Tenant, host: Host) {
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

export function uplinksOf({ spec }: Fabric, { ports, bond }: Host): Pick<HostDesire, 'uplink' | 'links'> {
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

/** Each of a tenant's hosts needs the same answer, and a changed tenant is a new object. */
const ways = new WeakMap<Tenant, ReturnType<typeof wayOf>>();

/** What follows from the kinds of switch that a tenant crosses. */
function wayOf({ fabric, timing }: Pick<Situation, 'fabric' | 'timing'>, tenant: Tenant) {
  const links = [...tenant.links.keys()];
  const switches = links.flatMap(switchesOf);
  return {
    ...(needsQueue(tenant) && links.every(({ dedicatedQueues }) => dedicatedQueues > 0) && { isPromotable: true }),
    ...(switches.some(isUnwritten) && timing.probing !== 'off' && { excessDscp: fabric.dscps.excess }),
    ...(switches.some(({ driver }) => driver === 'fifo') && { crossesFifo: true }),
    ...(switches.some(({ driver }) => driver !== 'linux' && driver !== 'ovs') && { probed: true }),
  };
}

export function termsOf(now: Pick<Situation, 'fabric' | 'leases' | 'timing'>, tenant: Tenant, host: Host) {
  const { fabric, leases } = now;
  const { name, service } = tenant.spec;
  const { queue, dscp } = tagOf(fabric, tenant, taggedBinding(leases.of(tenant)));
  if (!ways.has(tenant)) ways.set(tenant, wayOf(now, tenant));
  return {
    name,
    vms: tenant.hosts.get(host) ?? 0,
    dscp,
    limited: queue === 'shared',
    covered: host.gateway ? undefined : coveredOn(tenant.spec, host.name),
    precedence: service && !host.gateway ? Object.keys(fabric.spec.services ?? {}).indexOf(name) : undefined,
    ...reservationOf(fabric, tenant, host),
    ...ways.get(tenant),
  };
}

/** What a host must know of the tenants that its VMs name, or that it has asked about, even where they have no place. */
export function namingOf(now: Situation, host: Host): Pick<HostDesire, 'following' | 'aliases' | 'limits'> {
  const { ledger, inventory, peers, tenants } = now;
  const names = [...inventory.tenantsOn(host), ...(peers.host(host).report?.asking ?? [])];
  const named = names.flatMap((name) => tenants.get(inventory.nameOf(name)) ?? []);
  const specs = [...new Set([...tenantsTaggedBy(ledger, host), ...named])].map(({ spec }) => spec);
  const following = specs.flatMap(({ name, covered }) => (covered ? name : []));
  const aliases = specs.flatMap(({ name, aliases = [] }) => aliases.map((alias) => [alias, name] as const));
  const limits = specs.flatMap(({ name, limit }) => (limit ? [[name, limit] as const] : []));
  return {
    ...(limits.length && { limits: Object.fromEntries(limits.sort()) }),
    ...(following.length && { following: following.sort() }),
    ...(aliases.length && { aliases: Object.fromEntries(aliases.sort()) }),
  };
}
