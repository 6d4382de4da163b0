import * as z from 'zod';
import { FieldError, quote, type Path } from './errors.js';
import type { Fabric, Host, Link } from './fabric.js';
import { countField, formatField, fractionField, nameField, parsedBy, rateField } from './fields.js';
import { checkRate, parseRate } from './rate.js';

export const tenantSchema = z.strictObject({
  name: nameField,
  vms: countField(1, 1e9),
  guarantee: rateField,
  survivability: fractionField(0, 0.999).default(0),
  hosts: z.record(nameField, countField(0, 1e9)).optional(),
});

/** Programs may also give a guarantee the way that JSON output has it, as integer bit/s. */
export const tenantRequestSchema = tenantSchema.extend({
  guarantee: z
    .union([z.string(), z.int()], {
      error: ({ input }) => (input === undefined ? undefined : 'must be a rate like "100Mbit", or integer bit/s'),
    })
    .transform(parsedBy((rate) => (typeof rate === 'string' ? parseRate(rate) : checkRate(rate)))),
});

export const resizeSchema = tenantRequestSchema
  .omit({ name: true })
  .extend({ survivability: tenantRequestSchema.shape.survivability.unwrap() })
  .partial();

export const tenantsSchema = z.strictObject({ version: formatField, tenants: z.array(tenantSchema) });

/** What a tenant asks for. `guarantee` is per VM, in bit/s. `hosts` pins it. */
export type TenantSpec = z.output<typeof tenantSchema>;

/** An admitted tenant. */
export interface Tenant {
  spec: TenantSpec;
  /** VMs on each host. */
  hosts: Map<Host, number>;
  /** Its tree: the reservation on each link that has one. */
  links: Map<Link, number>;
}

/** The hose model: the VMs on the smaller side of a link are all that can cross it at their guarantee. */
export function crossingVms(oneSide: number, vms: number): number {
  return Math.min(oneSide, vms - oneSide);
}

/** The most VMs that one host may hold, so that losing it leaves the tenant its survivability. */
export function vmsPerHost({ vms, survivability }: TenantSpec): number {
  return Math.floor((1 - survivability) * vms + 1e-9);
}

/** Checks what the schema cannot. `path` is where the tenant stands in its document. */
export function checkTenant(fabric: Fabric, spec: TenantSpec, path: Path = []): void {
  if (!spec.hosts) return;
  const fail = (steps: Path, message: string) =>
    new FieldError([...path, 'hosts', ...steps], `tenant "${spec.name}" ${message}`);
  const pins = Object.entries(spec.hosts);
  const total = pins.reduce((sum, [, count]) => sum + count, 0);
  for (const [host] of pins) {
    if (!fabric.hosts.has(host)) throw fail([host], `is pinned to ${quote(host)}, which is not a host of the fabric`);
  }
  if (total !== spec.vms) throw fail([], `has ${spec.vms} VMs, but its hosts add up to ${total}`);
  for (const [host, count] of pins) {
    if (count > vmsPerHost(spec)) {
      throw fail([host], `has ${count} VMs on ${host}, where its survivability allows ${vmsPerHost(spec)}`);
    }
  }
}

export function checkTenants(fabric: Fabric, specs: TenantSpec[]): TenantSpec[] {
  const names = new Set<string>();
  specs.forEach((spec, index) => {
    if (names.has(spec.name)) throw new FieldError(['tenants', index, 'name'], `tenant "${spec.name}" appears twice`);
    names.add(spec.name);
    checkTenant(fabric, spec, ['tenants', index]);
  });
  return specs;
}
