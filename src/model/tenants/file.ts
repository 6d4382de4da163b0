/** Tenants as a file has them. */
import type * as z from 'zod';
import { writeRate } from '../rate.js';
import { tenantSchema, type StatedTenant, type tenantsSchema } from '../tenant.js';

const RATE_KEYS = ['guarantee', 'inbound', 'outside', 'limit'];

function withRatesWritten(values: object): object {
  const given = Object.entries(values).filter(([, value]) => value !== undefined);
  return Object.fromEntries(
    given.map(([key, value]) => [key, RATE_KEYS.includes(key) && typeof value === 'number' ? writeRate(value) : value]),
  );
}

const eachWritten = (named: Record<string, object>) =>
  Object.fromEntries(Object.entries(named).map(([name, own]) => [name, withRatesWritten(own)]));

/** The file that would read back as `tenants`. It has their keys in the usual order, and leaves out the defaults. */
export function tenantsFileOf(tenants: StatedTenant[]): z.input<typeof tenantsSchema> {
  const keys = Object.keys(tenantSchema.shape) as (keyof StatedTenant)[];
  const written = tenants.map((tenant) => {
    const values = {
      ...tenant,
      survivability: tenant.survivability || undefined,
      vmGuarantees: tenant.vmGuarantees && eachWritten(tenant.vmGuarantees),
      interfaces: tenant.interfaces && eachWritten(tenant.interfaces),
    };
    const ordered = Object.fromEntries(keys.map((key) => [key, values[key]]));
    return withRatesWritten(ordered) as z.input<typeof tenantSchema>;
  });
  return { version: 1, tenants: written };
}
