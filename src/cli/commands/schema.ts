import * as z from 'zod';
import { jsonSchemaOf, openApi } from '../../allocator/api/openapi.js';
import { fabricSchema } from '../../model/fabric-schema.js';
import { validate } from '../../model/input/validate.js';
import { tenantsSchema } from '../../model/tenant.js';
import { accessSchema } from '../../system/security/access.js';
import { agentSchema, allocatorSchema, neutronSchema, switchAgentSchema } from '../daemons/settings.js';

const FILES = {
  fabric: fabricSchema,
  tenants: tenantsSchema,
  allocator: allocatorSchema,
  agent: agentSchema,
  'switch-agent': switchAgentSchema,
  neutron: neutronSchema,
  access: accessSchema,
};

export function schema(name: string): void {
  const kind = validate(z.enum(['openapi', ...(Object.keys(FILES) as (keyof typeof FILES)[])]), name, () => 'the name');
  console.log(JSON.stringify(kind === 'openapi' ? openApi() : jsonSchemaOf(FILES[kind]), undefined, 2));
}
