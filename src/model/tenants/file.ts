/** Tenants as a file has them. */
import type * as z from 'zod';
import { writeRate } from '../rate.js';
import { tenantSchema, type StatedTenant, type tenantsSchema } from '../tenant.js';

const RATE_KEYS = ['guarantee', 'inbound', 'outside'];

function withRatesWritten(entries: [string, unknown][]): object {
  return Object.fromEntries(
    entries.flatMap(([key, value]) => {
      if (value === undefined) return [];
      return [[key, RATE_KEYS.includes(key) && typeof value === 'number' ? writeRate(value) : value]];
    }),
  );
}

/** The file that would read back as `tenants`. It has their keys in the usual order, and leaves out the defaults. */
export function tenantsFileOf(tenants: StatedTenant[]): z.input<typeof tenantsSchema> {
  const keys = Object.keys(tenantSchema.shape) as (keyof StatedTenant)[];
  const written = tenants.map((tenant) => {
    const named = Object.entries(tenant.vmGuarantees ?? {});
    const values = {
      ...tenant,
      survivability: tenant.survivability || undefined,
      vmGuarantees:
        tenant.vmGuarantees &&
        Object.fromEntries(named.map(([name, own]) => [name, withRatesWritten(Object.entries(own))])),
    };
    return withRatesWritten(keys.map((key) => [key, values[key]])) as z.input<typeof tenantSchema>;
  });
  return { version: 1, tenants: written };
}
