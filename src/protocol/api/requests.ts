/** The bodies and queries of the allocator's HTTP API, besides a tenant's own. */
import * as z from 'zod';
import { countField, nameField } from '../../model/input/fields.js';
import { tenantRequestSchema } from '../../model/tenant.js';

const names = z.array(z.string().max(200)).min(1, { error: 'name at least one' });
/** The VMs are not running, or have already moved, so there is no second step. */
const now = z.boolean().default(false);

export const migrationSchema = z.strictObject({
  from: nameField,
  to: nameField.optional(),
  vms: countField(1, 4096).default(1),
  vm: nameField.optional(),
  now,
});
export const namesSchema = z.strictObject({ names });
export const drainSchema = z.strictObject({ names, now });
export const reloadSchema = z.strictObject({ force: z.boolean().default(false) });

export const applySchema = z.strictObject({
  version: z.literal(1).optional(),
  tenants: z.array(tenantRequestSchema),
  prune: z.boolean().default(false),
  dryRun: z.boolean().default(false),
});
export const renameSchema = z.strictObject({ name: nameField });
export const exportQuery = z.strictObject({
  hosts: z.stringbool().default(false).describe('Also fix the hosts of tenants that QShare placed'),
});
export const reportQuery = z.strictObject({
  since: z.string().max(100).default('30d').describe('A duration like 30d, or a date like 2026-01-31'),
  until: z.string().max(100).optional().describe('The same. The default is now.'),
});
export const roomQuery = z.strictObject({
  hosts: z.string().optional().describe('Only these, with commas between them'),
  vms: z.coerce.number().int().min(1).max(256).default(1).describe('How many, such as one for each NIC'),
});

export const overviewQuery = z.strictObject({
  search: z.string().max(200).default(''),
  limit: z.coerce.number().int().min(1).max(1000).default(50),
});
