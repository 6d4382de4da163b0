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

function warningsOf(fabric: Fabric, tenant: Tenant): string[] | undefined {
  const { spec, hosts, degraded } = tenant;
  if (degraded !== undefined || spec.service || !hosts.size) return undefined;
  if (!spec.outside) {
    const advice = 'so it reserves nothing, and what it sends is best effort. "outside" buys a guarantee for that.';
    return hosts.size === 1 ? [`It is on one host, ${advice}`] : undefined;
  }
  const gateways = gatewaysOf(tenant);
  const untagged = 'What comes in is best effort, with room made for it';
  if (!gateways.length) {
    const cause = fabric.gateways.size ? 'No gateway is in service' : 'The fabric names no gateway';
    return [`${cause}, so "outside" holds only for what its VMs send, on their own hosts' links. ${untagged} there.`];
  }
  const bare = gateways.find(lacksAgent);
  return bare && [`${bare.name} has no agent, so there "outside" holds only for what its VMs send. ${untagged}.`];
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
    warnings: warningsOf(fabric, tenant),
  };
}
