import * as z from 'zod';
import { jsonSchemaOf, openApi } from '../allocator/openapi.js';
import { fabricSchema } from '../model/fabric-schema.js';
import { tenantsSchema } from '../model/tenant.js';
import { validate } from '../model/validate.js';
import { accessSchema } from '../security/access.js';
import { agentSchema, allocatorSchema, switchAgentSchema } from './settings.js';

const FILES = {
  fabric: fabricSchema,
  tenants: tenantsSchema,
  allocator: allocatorSchema,
  agent: agentSchema,
  'switch-agent': switchAgentSchema,
  access: accessSchema,
};

export function schema(name: string): void {
  const kind = validate(z.enum(['openapi', ...(Object.keys(FILES) as (keyof typeof FILES)[])]), name, () => 'the name');
  console.log(JSON.stringify(kind === 'openapi' ? openApi() : jsonSchemaOf(FILES[kind]), undefined, 2));
}
