import type { Fabric } from '../model/fabric.js';
import type { Reservation } from '../model/hose.js';
import type { Move, Tenant, TenantSpec } from '../model/tenant.js';
import type { Binding } from './queues.js';

export interface Tag {
  queue: 'dedicated' | 'shared';
  dscp: number;
}

/** A tenant on one host competes for no link, so nothing holds it back: it counts as dedicated. */
export function tagOf(fabric: Fabric, tenant: Tenant, binding: Binding | undefined): Tag {
  if (!tenant.links.size) return { queue: 'dedicated', dscp: fabric.dscps.unreserved };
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
export interface TenantDescription extends Tag, Omit<TenantSpec, 'hosts'> {
  hosts: Record<string, number>;
  links: LinkDescription[];
  moves?: MoveDescription[] | undefined;
  degraded?: string | undefined;
}

export const describeMove = ({ from, to, vms, vm, domain }: Move): MoveDescription => ({
  from: from.name,
  to: to.name,
  vms,
  vm,
  ...(domain && { domain }),
});

export function describeTenant(fabric: Fabric, tenant: Tenant, binding: Binding | undefined): TenantDescription {
  return {
    ...tenant.spec,
    hosts: Object.fromEntries([...tenant.hosts].map(([host, count]) => [host.name, count])),
    ...tagOf(fabric, tenant, binding),
    links: [...tenant.links].map(([link, reservation]) => ({
      ends: link.ends.map(({ id }) => id),
      reserved: Math.max(...reservation),
      ...(reservation[0] !== reservation[1] && { reservedFrom: reservation }),
    })),
    moves: tenant.moves?.map(describeMove),
    degraded: tenant.degraded,
  };
}
