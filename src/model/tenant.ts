import * as z from 'zod';
import { FieldError, quote, type Path } from './errors.js';
import type { Paths } from './fabric-schema.js';
import { hasLoops, rackOf, type Fabric, type FabricNode, type Host, type Link, type Reservation } from './fabric.js';
import {
  countField,
  descriptionField,
  formatField,
  fractionField,
  nameField,
  parsedBy,
  rateField,
} from './input/fields.js';
import { checkRate, formatRate, parseRate } from './rate.js';
import { matchOf, type Match } from './service.js';

export const FAULT_DOMAINS = ['host', 'rack'] as const;

const MOST_VMS = 1e9;
export const MOST_ALIASES = 16;

/** As model/tenants/auto.ts has a guest's. */
const guestInterfaceField = z.string().regex(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\/[a-z0-9:]{1,17}$/, {
  error: "must be a guest's UUID and its MAC, in lower case and with / between them",
});

const vmsField = z.union([countField(1, MOST_VMS), z.enum(['auto'])], {
  error: ({ input }) =>
    input === undefined
      ? undefined
      : `must be a whole number from 1 to ${MOST_VMS}, not ${JSON.stringify(input)}; it may also be auto`,
});

function tenantWith<R extends z.ZodType<number>>(rate: R) {
  const vmGuarantee = z.strictObject({ host: nameField, guarantee: rate, inbound: rate.optional() });
  return z.strictObject({
    name: nameField,
    aliases: z
      .array(nameField)
      .max(MOST_ALIASES, { error: `has more than ${MOST_ALIASES} names` })
      .optional(),
    description: descriptionField.optional(),
    vms: vmsField,
    maxVms: countField(1, MOST_VMS).optional(),
    guarantee: rate,
    inbound: rate.optional(),
    outside: rate.optional(),
    limit: rate.optional(),
    survivability: fractionField(0, 0.999).default(0),
    faultDomain: z.enum(FAULT_DOMAINS).optional(),
    hosts: z.record(nameField, countField(0, MOST_VMS)).optional(),
    vmGuarantees: z.record(nameField, vmGuarantee).optional(),
    interfaces: z
      .record(
        guestInterfaceField,
        z.strictObject({ guarantee: rate, inbound: rate.optional(), outside: rate.optional() }),
      )
      .optional(),
  });
}

export const tenantSchema = tenantWith(rateField);

/** Programs may also give a rate the way that JSON output has it, as integer bit/s. */
export const tenantRequestSchema = tenantWith(
  z
    .union([z.string(), z.int()], {
      error: ({ input }) => (input === undefined ? undefined : 'must be a rate like "100Mbit", or integer bit/s'),
    })
    .transform(parsedBy((rate) => (typeof rate === 'string' ? parseRate(rate) : checkRate(rate)))),
);

export const isNone = (value: unknown) => typeof value === 'string' && value.trim().toLowerCase() === 'none';

/** null, or "none", restores the default. */
const clearable = <S extends z.ZodType>(field: S) =>
  z.preprocess((value: z.input<S> | 'none' | null) => (isNone(value) ? null : value), field.nullable());

const { shape } = tenantRequestSchema;
export const resizeSchema = z
  .strictObject({
    aliases: clearable(shape.aliases),
    description: shape.description.nullable(),
    vms: shape.vms,
    maxVms: clearable(shape.maxVms),
    guarantee: shape.guarantee,
    inbound: clearable(shape.inbound),
    outside: clearable(shape.outside),
    limit: clearable(shape.limit),
    survivability: clearable(shape.survivability.unwrap()),
    faultDomain: clearable(shape.faultDomain),
    hosts: clearable(shape.hosts),
    vmGuarantees: clearable(shape.vmGuarantees),
    interfaces: clearable(shape.interfaces),
  })
  .partial();
export type Resize = z.output<typeof resizeSchema>;

export const tenantsSchema = z.strictObject({ version: formatField, tenants: z.array(tenantSchema) });

/**
 * A tenant as an operator states it. `guarantee` is per VM, in bit/s, in both directions unless `inbound` is given. `hosts`
 * fixes where they are, and `vmGuarantees` names those that have guarantees of their own. `outside` is what each VM has
 * to and from the gateways, on top of that. No VM sends faster than `limit`. Its VMs may call it by any of its `aliases`.
 * Under `vms: auto`, `interfaces` lists the only ones that get a place, with their own rates.
 */
export type StatedTenant = z.output<typeof tenantSchema>;

/** What a tenant is owed. */
export type TenantSpec = Omit<StatedTenant, 'vms'> & {
  vms: number;
  /** A service has one member on each of its hosts, which takes no slot. */
  service?: Match | undefined;
  /** Only under `vms: auto`. By host, the ids of the VMs that have a place. `vms` and `hosts` count them. */
  covered?: Record<string, string[]> | undefined;
};

export type OwnGuarantee = NonNullable<TenantSpec['interfaces']>[string];

/** A tenant that follows its VMs starts with none. */
export function specOf({ vms, ...stated }: StatedTenant): TenantSpec {
  return vms === 'auto' ? { ...stated, vms: 0, hosts: {}, covered: {} } : { ...stated, vms };
}

export function statedOf({ covered, ...spec }: TenantSpec): StatedTenant {
  if (!covered) return spec;
  const stated: StatedTenant = { ...spec, vms: 'auto' };
  delete stated.hosts;
  return stated;
}

/** Going over to `vms: auto` drops what only a counted tenant can have, and going back drops `maxVms` and `interfaces`. */
export function resized(stated: StatedTenant, change: Resize): StatedTenant {
  const dropped =
    change.vms === 'auto'
      ? { survivability: null, faultDomain: null, hosts: null, vmGuarantees: null }
      : change.vms && { maxVms: null, interfaces: null };
  const entries = Object.entries({ ...stated, ...dropped, ...change }).filter(([, value]) => value !== null);
  return { survivability: 0, ...Object.fromEntries(entries) } as StatedTenant;
}

/** VMs on their way from one host to another. `vm` names one that has a guarantee of its own. */
export interface Move {
  from: Host;
  to: Host;
  vms: number;
  vm?: string | undefined;
  /** The libvirt domain, of a move that the allocator began by itself and will end. */
  domain?: string | undefined;
}

/** An admitted tenant. It never changes: a resize or a move makes another. */
export interface Tenant {
  spec: TenantSpec;
  /** VMs on each host. A VM that is migrating counts on both of its hosts. */
  hosts: Map<Host, number>;
  /** The tenant's tree: the reservation on each link that has one. */
  links: Map<Link, Reservation>;
  /**
   * The part of each reservation that is for traffic from the outside that no agent has tagged, and so joins best
   * effort.
   */
  untagged?: Map<Link, Reservation> | undefined;
  moves?: Move[] | undefined;
  /** Why the tree does not give the tenant its guarantee. */
  degraded?: string | undefined;
}

export const titleOf = ({ name, service }: TenantSpec) => `${service ? 'service' : 'tenant'} "${name}"`;

export const slotsFor = ({ service }: TenantSpec, vms: number) => (service ? 0 : vms);

/** A tenant that has only its own host's links never sends in a switch's queue. */
export function needsQueue({ hosts, links }: Tenant): boolean {
  if (hosts.size > 1 || links.size < 2) return links.size > 1;
  return [...links.keys()].some(({ ends }) => !ends.some(({ node }) => node.kind === 'host' && hosts.has(node)));
}

/** `shortest` is in full on every shortest path. `all` adds the paths that a single failure would bring into use. */
export type TenantPaths = Paths | 'shortest';

/** Nothing can be pinned on a switch that QShare never writes, so a fabric with one defaults to every path. */
export const pathsIn = (fabric: Fabric): Paths =>
  fabric.spec.paths ?? (fabric.dscps.excess && hasLoops(fabric) ? 'all' : 'pinned');

/**
 * Where a tenant reserves. Some traffic cannot be pinned even if the fabric asks for that. No route steers a host's own
 * hash. A host route would draw all of a host's traffic after a service's, and the outside has no addresses to pin.
 */
export function pathsOf(fabric: Fabric, { spec, hosts }: Pick<Tenant, 'spec' | 'hosts'>): TenantPaths {
  const paths = pathsIn(fabric);
  if (paths !== 'pinned') return paths;
  const members = [...hosts.keys(), ...(spec.outside ? fabric.gateways.values() : [])];
  if (members.some(({ ports }) => ports.length > 1)) return 'all';
  return spec.service !== undefined || spec.outside !== undefined ? 'shortest' : 'pinned';
}

export function servicesOf({ spec, hosts }: Fabric): TenantSpec[] {
  return Object.entries(spec.services ?? {}).map(([name, service]) => {
    const members = [...new Set(service.hosts ?? hosts.keys())];
    return {
      name,
      ...(service.description !== undefined && { description: service.description }),
      vms: members.length,
      guarantee: service.guarantee,
      survivability: 0,
      hosts: Object.fromEntries(members.map((host) => [host, 1])),
      service: matchOf(service),
    };
  });
}

/** The most VMs that one host, or one rack, may hold, so that losing it leaves the tenant its survivability. */
export function vmsPerDomain({ vms, survivability }: TenantSpec): number {
  return Math.floor((1 - survivability) * vms + 1e-9);
}

/** Says which host or rack holds more than the tenant's survivability allows, if one does. */
export function overfullDomain(spec: TenantSpec, hosts: Map<Host, number>): { host: Host; reason: string } | undefined {
  const totals = new Map<FabricNode, number>();
  for (const [host, vms] of hosts) {
    const domain = spec.faultDomain === 'rack' ? rackOf(host) : host;
    const total = (totals.get(domain) ?? 0) + vms;
    totals.set(domain, total);
    if (total <= vmsPerDomain(spec)) continue;
    const place = `${domain === host ? 'on' : 'in the rack of'} ${domain.name}`;
    return { host, reason: `${total} VMs ${place}, where its survivability allows ${vmsPerDomain(spec)}` };
  }
  return undefined;
}

/** The hosts that a checked tenant has fixed. */
export function pinsOf(fabric: Fabric, { hosts = {} }: TenantSpec): Map<Host, number> {
  return new Map(
    Object.entries(hosts).flatMap(([name, vms]) => {
      const host = fabric.hosts.get(name);
      return host && vms ? [[host, vms]] : [];
    }),
  );
}

export const namesOf = ({ name, aliases = [] }: Pick<StatedTenant, 'name' | 'aliases'>) => [name, ...aliases];

/** Checks what the schema cannot. `path` is where the tenant stands in its document. */
export function checkTenant(fabric: Fabric, stated: StatedTenant, path: Path = []): TenantSpec {
  const spec = specOf(stated);
  const fail = (steps: Path, message: string) =>
    new FieldError([...path, ...steps], `tenant "${spec.name}" ${message}`);
  const named = Object.entries(spec.vmGuarantees ?? {});
  if (Object.hasOwn(fabric.spec.services ?? {}, spec.name))
    throw fail(['name'], "has the name of one of the fabric's services");
  const taken = spec.aliases?.find(
    (alias, i) => namesOf(spec).indexOf(alias) <= i || Object.hasOwn(fabric.spec.services ?? {}, alias),
  );
  if (taken) throw fail(['aliases'], `has the alias ${quote(taken)}, which it or a service is called already`);
  const owed: OwnGuarantee[] = [spec, ...Object.values<OwnGuarantee>(spec.interfaces ?? spec.vmGuarantees ?? {})];
  const mostBps = Math.max(...owed.map(({ guarantee, outside = spec.outside ?? 0 }) => Math.max(guarantee, outside)));
  if (spec.limit && spec.limit < mostBps)
    throw fail(['limit'], `has a limit of ${formatRate(spec.limit)}, under its guarantee of ${formatRate(mostBps)}`);
  if (!spec.outside && owed.some(({ outside }) => outside))
    throw fail(['interfaces'], 'gives an interface "outside", so it needs an "outside" of its own');
  if (spec.covered) {
    const placing = (['hosts', 'survivability', 'faultDomain', 'vmGuarantees'] as const).find((key) => stated[key]);
    if (placing) throw fail([placing], `has "vms: auto", so its orchestrator places its VMs; leave out ${placing}`);
    return spec;
  }
  const following = (['maxVms', 'interfaces'] as const).find((key) => spec[key]);
  if (following) throw fail([following], `has ${following}, which is for "vms: auto"`);
  if (!spec.hosts) {
    if (named.length)
      throw fail(['vmGuarantees'], 'gives VMs guarantees of their own, so it must be pinned with hosts');
    return spec;
  }
  const unnamed = new Map(Object.entries(spec.hosts));
  for (const host of unnamed.keys()) {
    if (fabric.hosts.has(host)) continue;
    throw fail(['hosts', host], `is pinned to ${quote(host)}, which is not a host of the fabric`);
  }
  const total = [...unnamed.values()].reduce((sum, count) => sum + count, 0);
  if (total !== spec.vms) throw fail(['hosts'], `has ${spec.vms} VMs, but its hosts add up to ${total}`);
  const overfull = overfullDomain(spec, pinsOf(fabric, spec));
  if (overfull) throw fail(['hosts', overfull.host.name], `has ${overfull.reason}`);
  for (const [name, { host }] of named) {
    const left = unnamed.get(host);
    if (!left) throw fail(['vmGuarantees', name], `names more VMs on ${host} than it is pinned to there`);
    unnamed.set(host, left - 1);
  }
  return spec;
}

/** Gives a function that checks each tenant of a list in turn. */
export function listChecker(fabric: Fabric): (stated: StatedTenant) => TenantSpec {
  const names = new Set<string>();
  let count = 0;
  return (stated) => {
    const index = count++;
    const twice = namesOf(stated).find((name) => names.has(name));
    if (twice) throw new FieldError(['tenants', index, 'name'], `tenant "${twice}" appears twice`);
    for (const name of namesOf(stated)) names.add(name);
    return checkTenant(fabric, stated, ['tenants', index]);
  };
}

export function checkTenants(fabric: Fabric, tenants: StatedTenant[]): TenantSpec[] {
  return tenants.map(listChecker(fabric));
}
