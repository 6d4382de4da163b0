import { plan } from '../binding/plan.js';
import { Refusal } from '../model/errors.js';
import type { Fabric } from '../model/fabric.js';
import type { TenantSpec } from '../model/tenant.js';
import { checkBuildable, type NetworkKind, type Placed } from './blueprint.js';

/** Where the lab's allocator will put the tenants. A lab with a tenant missing would mislead, so a refusal stops it. */
export function placeAll(fabric: Fabric, specs: TenantSpec[], network: NetworkKind): Placed[] {
  const { tenants, services } = plan(fabric, specs);
  for (const service of services) if (!service.admitted) throw new Refusal(service.reason);
  const placed = tenants.map((tenant) => {
    if (!tenant.admitted) throw new Refusal(tenant.reason);
    return tenant;
  });
  checkBuildable(fabric, placed, network);
  return placed;
}
