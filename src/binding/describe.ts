import { isGateway, lacksAgent, nodesOf, type Fabric, type Reservation } from '../model/fabric.js';
import { needsQueue, pathsOf, type Move, type Tenant, type TenantSpec } from '../model/tenant.js';
import type { Binding } from './queues.js';

export interface Tag {
  queue: 'dedicated' | 'shared';
  dscp: number;
}

/** A tenant on one host competes for no switch's queue, so nothing holds it back: it counts as dedicated. */
export function tagOf(fabric: Fabric, tenant: Tenant, binding: Binding | undefined): Tag {
  if (!needsQueue(tenant)) return { queue: 'dedicated', dscp: fabric.dscps.unreserved };
  return binding ? { queue: 'dedicated', dscp: binding.dscp } : { queue: 'shared', dscp: fabric.dscps.shared };
}

export interface LinkDescription {
  ends: string[];
  /** In the direction that has more. */
  reserved: number;
  /** For what leaves by each of the ends. Absent if the two are equal. */
  reservedFrom?: Reservation;
}

export interface MoveDescription {
  from: string;
  to: string;
  vms: number;
  vm?: string | undefined;
  domain?: string | undefined;
}

/** A tenant as `plan` and the HTTP API show it. */
export interface TenantDescription extends Tag, Omit<TenantSpec, 'hosts' | 'covered'> {
  /** It has `vms: auto`, and `vms` is how many have a place now. */
  auto?: true;
  hosts: Record<string, number>;
  paths?: 'all' | 'spread';
  links: LinkDescription[];
  moves?: MoveDescription[] | undefined;
  degraded?: string | undefined;
  /** Sentences on what its reservation does not do, that an operator might expect of it. */
  warnings?: string[] | undefined;
}

export const gatewaysOf = ({ links }: Tenant) => nodesOf(links.keys()).filter(isGateway);

/** What a tenant's reservation does not do, that an operator might expect of it. The code is a problem's. */
export interface Omission {
  code: 'unreserved' | 'no-gateway' | 'bare-gateway';
  message: string;
}

export function omissionOf(fabric: Fabric, tenant: Tenant): Omission | undefined {
  const { spec, hosts, degraded } = tenant;
  if (degraded !== undefined || spec.service || !hosts.size) return undefined;
  if (!spec.outside) {
    const message =
      'It is on one host, so it reserves nothing: "guarantee" is only for traffic between its own VMs. What it sends to others is best effort. "outside" buys a guarantee to and from the Internet.';
    return hosts.size === 1 ? { code: 'unreserved', message } : undefined;
  }
  const gateways = gatewaysOf(tenant);
  if (!gateways.length) {
    const cause = fabric.gateways.size ? 'No gateway is in service' : 'The fabric names no gateway';
    const message = `${cause}, so neither direction of "outside" is covered. What its VMs send is reserved only on their own hosts' links, and not on the way to the router. What comes in is best effort.`;
    return { code: 'no-gateway', message };
  }
  const bare = gateways.find(lacksAgent);
  const rest =
    'so the inbound direction of "outside" is not covered. What comes in is best effort, with room made for it.';
  return bare && { code: 'bare-gateway', message: `${bare.name} has no agent, ${rest}` };
}

export const describeMove = ({ from, to, vms, vm, domain }: Move): MoveDescription => ({
  from: from.name,
  to: to.name,
  vms,
  vm,
  ...(domain && { domain }),
});

export function describeTenant(fabric: Fabric, tenant: Tenant, binding: Binding | undefined): TenantDescription {
  const paths = pathsOf(fabric, tenant);
  const { covered, ...spec } = tenant.spec;
  const omission = omissionOf(fabric, tenant);
  return {
    ...spec,
    ...(covered && { auto: true }),
    ...(spec.interfaces && { covered }),
    hosts: Object.fromEntries([...tenant.hosts].map(([host, count]) => [host.name, count])),
    ...tagOf(fabric, tenant, binding),
    ...((paths === 'all' || paths === 'spread') && { paths }),
    links: [...tenant.links].map(([link, reservation]) => ({
      ends: link.ends.map(({ id }) => id),
      reserved: Math.max(...reservation),
      ...(reservation[0] !== reservation[1] && { reservedFrom: reservation }),
    })),
    moves: tenant.moves?.map(describeMove),
    degraded: tenant.degraded,
    warnings: omission && [omission.message],
  };
}
