/** What programs can import from the package. None of it needs the addon. */
import { plan as planOn, type Plan } from './binding/plan.js';
import { fabricSchema, type FabricFile } from './model/fabric-schema.js';
import { buildFabric } from './model/fabric.js';
import { validate } from './model/input/validate.js';
import { checkTenants, tenantRequestSchema } from './model/tenant.js';
import type { TenantRequest } from './protocol/api/allocator-client.js';

export { AllocatorClient, type TenantRequest } from './protocol/api/allocator-client.js';
export type { Plan, PlannedTenant } from './binding/plan.js';
export { Denied, InputError, NotFound, NotLeader, Refusal, Unavailable } from './model/errors.js';
export type { FabricFile } from './model/fabric-schema.js';
export { formatRate, parseRate } from './model/rate.js';
export type { Applied, Drain, Impact, Relocation, Room, Status, TenantStatus } from './protocol/api/answers.js';
export type { Explanation, Overview, PortView } from './protocol/api/views.js';

/** What `qshare plan --json` prints. It does no I/O, and throws InputError for a fabric or a tenant that is not valid. */
export function plan(file: FabricFile, tenants: TenantRequest[]): Plan {
  const fabric = buildFabric(validate(fabricSchema, file));
  return planOn(fabric, checkTenants(fabric, validate(tenantRequestSchema.array(), tenants)));
}
