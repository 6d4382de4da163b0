import type { TenantStatus } from '../allocator/status.js';
import type { TenantDescription } from '../binding/describe.js';
import { formatRate } from '../model/rate.js';
import { table } from './output.js';

export const TENANT_COLUMNS = ['TENANT', 'VMS', 'GUARANTEE', 'QUEUE', 'DSCP'];

export function tenantCells({ name, vms, guarantee, queue, dscp }: TenantDescription): string[] {
  return [name, String(vms), formatRate(guarantee), queue, String(dscp)];
}

export function formatHosts({ hosts }: TenantDescription): string {
  return Object.entries(hosts)
    .map(([host, vms]) => `${host}=${vms}`)
    .join(' ');
}

function stateOf({ pinnedBy, rebinding, enforced }: TenantStatus): string {
  if (pinnedBy) return `waiting for ${pinnedBy}`;
  return rebinding ? 'rebinding' : enforced ? 'enforced' : 'pending';
}

export function tenantTable(tenants: TenantStatus[]): string {
  if (!tenants.length) return 'No tenants.';
  return table(
    [...TENANT_COLUMNS, 'ATTACHED', 'SENDING', 'RECEIVING', 'STATE'],
    tenants.map((tenant) => [
      ...tenantCells(tenant),
      String(tenant.attached),
      formatRate(tenant.usage.tx, 3),
      formatRate(tenant.usage.rx, 3),
      stateOf(tenant),
    ]),
  );
}
