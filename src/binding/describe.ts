import type { Fabric } from '../model/fabric.js';
import type { Tenant } from '../model/tenant.js';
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

/** A tenant as `plan` and the HTTP API show it. */
export interface TenantDescription extends Tag {
  name: string;
  vms: number;
  guarantee: number;
  survivability: number;
  hosts: Record<string, number>;
  links: { ends: string[]; reserved: number }[];
}

export function describeTenant(fabric: Fabric, tenant: Tenant, binding: Binding | undefined): TenantDescription {
  const { name, vms, guarantee, survivability } = tenant.spec;
  return {
    name,
    vms,
    guarantee,
    survivability,
    hosts: Object.fromEntries([...tenant.hosts].map(([host, count]) => [host.name, count])),
    ...tagOf(fabric, tenant, binding),
    links: [...tenant.links].map(([link, reserved]) => ({ ends: link.ends.map(({ id }) => id), reserved })),
  };
}
