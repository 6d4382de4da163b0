import { Refusal } from '../model/errors.js';
import type { Fabric } from '../model/fabric.js';
import { servicesOf, type Tenant, type TenantSpec } from '../model/tenant.js';
import { atOnce } from '../model/work.js';
import { Ledger } from '../placement/ledger.js';
import { place } from '../placement/place.js';
import { describeTenant, type TenantDescription } from './describe.js';
import { planSwitch, type PortPlan } from './ports.js';
import { allocateQueues } from './queues.js';
import { score } from './score.js';

export type PlannedTenant =
  ({ admitted: true } & TenantDescription) | { name: string; admitted: false; reason: string };

export interface Plan {
  tenants: PlannedTenant[];
  services: PlannedTenant[];
  ports: PortPlan[];
}

/** Admits the fabric's services and then the tenants, in order, and binds them as if every one were busy. */
export function admitAndBind(fabric: Fabric, specs: TenantSpec[]) {
  const ledger = new Ledger(fabric);
  const results = [...servicesOf(fabric), ...specs].map((spec): Tenant | PlannedTenant => {
    try {
      const tenant = atOnce(place(ledger, spec));
      ledger.reserve(tenant);
      return tenant;
    } catch (error) {
      if (error instanceof Refusal) return { name: spec.name, admitted: false, reason: error.message };
      throw error;
    }
  });
  const admitted = results.filter((result) => 'spec' in result);
  const bindings = allocateQueues(ledger, {
    candidates: admitted.map((tenant) => ({ tenant, score: score(tenant, 1) })),
  });
  return { ledger, results, bindings };
}

export function plan(fabric: Fabric, specs: TenantSpec[]): Plan {
  const { ledger, results, bindings } = admitAndBind(fabric, specs);
  const planned = results.map((result): PlannedTenant => {
    if (!('spec' in result)) return result;
    const { name, ...rest } = describeTenant(fabric, result, bindings.get(result));
    return { name, admitted: true, ...rest };
  });
  const serviceCount = results.length - specs.length;
  return {
    tenants: planned.slice(serviceCount),
    services: planned.slice(0, serviceCount),
    ports: [...fabric.switches.values()].flatMap((device) =>
      planSwitch(fabric, device, (link) =>
        ledger.tenantsOn(link).map((tenant) => ({ tenant, binding: bindings.get(tenant) })),
      ),
    ),
  };
}
