/** The HTTP API. The server and the OpenAPI document are both made from this list. */
import * as z from 'zod';
import { InputError, NotFound, quote } from '../../model/errors.js';
import { checkTenant, checkTenants, resizeSchema, tenantRequestSchema } from '../../model/tenant.js';
import { explain } from '../observe/explain.js';
import { overviewOf, overviewQuery } from '../observe/overview.js';
import { viewPort } from '../observe/ports.js';
import { endMigration } from '../../placement/migration.js';
import {
  beginMigration,
  drain,
  drainSchema,
  migrationSchema,
  namesSchema,
  reloadSchema,
  setDown,
  undrain,
} from '../tenants/maintenance.js';
import type { Running } from '../control/running.js';
import { statusOf, tenantsAndServicesOf, tenantStatus } from '../observe/status.js';

interface Request<Input> {
  input: Input;
  /** The path's one parameter. */
  name: string;
  idempotencyKey: string | undefined;
}

export interface Route {
  method: 'GET' | 'POST' | 'PATCH' | 'DELETE';
  path: string;
  summary: string;
  /** The body, or the query of a GET. */
  input?: z.ZodType;
  /** It answers 201, and takes an Idempotency-Key. */
  admits?: boolean;
  act(running: Running, request: Request<unknown>): unknown;
}

function route<S extends z.ZodType>(
  line: `${Route['method']} /${string}`,
  summary: string,
  more: { input?: S; admits?: boolean },
  act: (running: Running, request: Request<z.output<S>>) => unknown,
): Route {
  const [method, path] = line.split(' ') as [Route['method'], string];
  return { method, path, summary, ...more, act };
}

const batchSchema = z.strictObject({ tenants: z.array(tenantRequestSchema) });
const show = (running: Running, name: string) => tenantStatus(running, running.admissions.find(name));

export const ROUTES: Route[] = [
  route('GET /v1/status', 'Tenants, hosts, switches and ports', {}, statusOf),
  route(
    'GET /v1/overview',
    'Every link, and the tenants that matter most',
    { input: overviewQuery },
    (running, { input }) => overviewOf(running, input),
  ),
  route('GET /v1/ports/:name', "A port's queues and use. Its name is node:port.", {}, (running, { name }) => {
    const port = running.control.fabric.ports.get(name);
    if (!port) throw new NotFound(`there is no port ${quote(name)}`);
    return viewPort(running, port);
  }),
  route('GET /v1/tenants', 'List the tenants and the services', {}, (running) => {
    const { tenants, services } = tenantsAndServicesOf(running);
    return { tenants, ...(services.length && { services }) };
  }),
  route('GET /v1/tenants/:name', 'Show a tenant', {}, (running, { name }) => show(running, name)),
  route('GET /v1/tenants/:name/explanation', 'Why a tenant has the rate that it has', {}, (running, { name }) =>
    explain(running, running.admissions.find(name)),
  ),
  route(
    'POST /v1/tenants',
    'Admit a tenant',
    { input: tenantRequestSchema, admits: true },
    (running, { input, idempotencyKey }) => {
      checkTenant(running.control.fabric, input);
      running.admissions.add([input], idempotencyKey);
      return show(running, input.name);
    },
  ),
  route(
    'POST /v1/tenant-batches',
    'Admit all of these tenants, or none',
    { input: batchSchema, admits: true },
    (running, { input, idempotencyKey }) => {
      const tenants = running.admissions.add(checkTenants(running.control.fabric, input.tenants), idempotencyKey);
      return { tenants: tenants.map((tenant) => tenantStatus(running, tenant)) };
    },
  ),
  route(
    'PATCH /v1/tenants/:name',
    'Change a tenant without moving its VMs',
    { input: resizeSchema },
    (running, { input, name }) => {
      if (!Object.keys(input).length) throw new InputError('give something to change, such as vms, guarantee or hosts');
      return tenantStatus(running, running.admissions.resize(name, input));
    },
  ),
  route('DELETE /v1/tenants/:name', 'Free what a tenant holds', {}, ({ admissions }, { name }) => {
    admissions.remove(name);
    return { name };
  }),
  route(
    'POST /v1/tenants/:name/migration',
    'Reserve for VMs on their new host',
    { input: migrationSchema },
    ({ admissions }, { input, name }) => beginMigration(admissions, name, input),
  ),
  ...(['finish', 'cancel'] as const).map((outcome) =>
    route(
      `POST /v1/tenants/:name/migration/${outcome}`,
      `Free the ${outcome === 'finish' ? 'old' : 'new'} host`,
      { input: z.strictObject({}) },
      (running, { name }) => {
        running.admissions.transact((draft) => endMigration(draft, running.admissions.find(name), outcome));
        return show(running, name);
      },
    ),
  ),
  route(
    'POST /v1/hosts/drain',
    'Find other hosts for the VMs of these',
    { input: drainSchema },
    ({ admissions }, { input }) => drain(admissions, input),
  ),
  route(
    'POST /v1/hosts/undrain',
    'Let these hosts take VMs again',
    { input: namesSchema },
    ({ admissions }, { input }) => undrain(admissions, input.names),
  ),
  route(
    'POST /v1/fabric/down',
    'Take hosts, switches or ports out of service',
    { input: namesSchema },
    ({ admissions }, { input }) => setDown(admissions, input.names, true),
  ),
  route('POST /v1/fabric/up', 'Put them back', { input: namesSchema }, ({ admissions }, { input }) =>
    setDown(admissions, input.names, false),
  ),
  route('POST /v1/fabric/reload', 'Read the fabric file again', { input: reloadSchema }, (running, { input }) =>
    running.reload(input.force),
  ),
];
