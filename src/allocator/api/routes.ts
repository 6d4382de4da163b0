/** The HTTP API. The server and the OpenAPI document are both made from this list. */
import * as z from 'zod';
import { InputError, NotFound, present, quote } from '../../model/errors.js';
import { checkTenant, listChecker, resizeSchema, tenantRequestSchema, type Tenant } from '../../model/tenant.js';
import { endMigration } from '../../placement/migration.js';
import {
  appliedSchema,
  roomSchema,
  drainAnswerSchema,
  impactSchema,
  relocationSchema,
  statusSchema,
  tenantListSchema,
  tenantsFileSchema,
  tenantStatusSchema,
  type Applied,
} from '../../protocol/api/answers.js';
import { tenantReportSchema } from '../../protocol/api/health.js';
import { modeRequestSchema, modeStatusSchema } from '../../protocol/api/modes.js';
import {
  applySchema,
  drainSchema,
  exportQuery,
  migrationSchema,
  namesSchema,
  overviewQuery,
  reloadSchema,
  renameSchema,
  reportQuery,
  roomQuery,
} from '../../protocol/api/requests.js';
import { verificationSchema, verifyRequestSchema } from '../../protocol/api/verification.js';
import { explanationSchema, overviewSchema, portViewSchema } from '../../protocol/api/views.js';
import { inSlices, mapInSlices } from '../../system/time.js';
import { changeMode, modeStatusOf } from '../control/mode-change.js';
import type { Running } from '../control/running.js';
import { explain } from '../observe/explain.js';
import { overviewOf } from '../observe/overview.js';
import { viewPort } from '../observe/ports.js';
import { parseMoment } from '../observe/spans.js';
import { statusesOf, statusOf, tenantsAndServicesOf, tenantStatus } from '../observe/status.js';
import type { Edit } from '../tenants/admissions.js';
import { apply, exportTenants } from '../tenants/apply.js';
import { find, remove, rename, resize } from '../tenants/edits.js';
import { beginMigration, drain, hostOf, setDown, undrain } from '../tenants/maintenance.js';
import { roomFor } from '../tenants/room.js';

interface Request<Input> {
  input: Input;
  /** The path's one parameter. */
  name: string;
  idempotencyKey: string | undefined;
}

export interface Route {
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  path: string;
  summary: string;
  /** The body, or the query of a GET. */
  input?: z.ZodType;
  answer: z.ZodType;
  /** The route answers 201, and takes an Idempotency-Key. */
  admits?: boolean;
  act(running: Running, request: Request<unknown>): unknown;
}

function route<S extends z.ZodType, A extends z.ZodType>(
  line: `${Route['method']} /${string}`,
  summary: string,
  more: { input?: S; answer: A; admits?: boolean },
  act: (running: Running, request: Request<z.output<S>>) => z.output<A> | Promise<z.output<A>>,
): Route {
  const [method, path] = line.split(' ') as [Route['method'], string];
  return { method, path, summary, ...more, act };
}

const batchSchema = z.strictObject({ tenants: z.array(tenantRequestSchema) });

/** Answers with the tenant as `edit` leaves it. */
async function change(running: Running, edit: Edit<Tenant>) {
  const tenant = await running.admissions.transact(edit);
  const { view } = running;
  return tenantStatus(view, view.tenants.get(tenant.spec.name) ?? tenant);
}

export const ROUTES: Route[] = [
  route('GET /v1/status', 'Tenants, hosts, switches and ports', { answer: statusSchema }, ({ view }) => statusOf(view)),
  route('GET /v1/mode', 'The mode, and who has followed it', { answer: modeStatusSchema }, ({ control }) =>
    modeStatusOf(control),
  ),
  route(
    'PUT /v1/mode',
    'Set the mode of the fabric, or of one host',
    { answer: modeStatusSchema, input: modeRequestSchema },
    (running, { input }) => changeMode(running, input),
  ),
  route(
    'GET /v1/overview',
    'Every link, and the tenants that matter most',
    { answer: overviewSchema, input: overviewQuery },
    ({ view }, { input }) => overviewOf(view, input),
  ),
  route(
    'GET /v1/ports/:name',
    "A port's queues and use. Its name is node:port.",
    { answer: portViewSchema },
    ({ view }, { name }) => {
      const port = view.fabric.ports.get(name);
      if (!port) throw new NotFound(`there is no port ${quote(name)}`);
      return viewPort(view, port);
    },
  ),
  route('GET /v1/tenants', 'List the tenants and the services', { answer: tenantListSchema }, async ({ view }) => {
    const { tenants, services } = await tenantsAndServicesOf(view);
    return { tenants, ...(services.length && { services }) };
  }),
  route('GET /v1/tenants/:name', 'Show a tenant', { answer: tenantStatusSchema }, ({ view }, { name }) =>
    tenantStatus(view, find(view, name)),
  ),
  route(
    'GET /v1/tenants/:name/explanation',
    'Why a tenant has the rate that it has',
    { answer: explanationSchema },
    ({ view }, { name }) => explain(view, find(view, name)),
  ),
  route(
    'GET /v1/tenants/:name/report',
    'The share of time in which a tenant had its guarantee, and each shortfall',
    { answer: tenantReportSchema, input: reportQuery },
    ({ view, history }, { input: { since, until = '0s' }, name }) => {
      const nowMs = Date.now();
      const fromMs = parseMoment(since, nowMs);
      const toMs = parseMoment(until, nowMs);
      if (toMs <= fromMs) throw new InputError(`${quote(since)} is not before the end of the period`);
      return history.reportOf(find(view, name).spec.name, fromMs, toMs);
    },
  ),
  route(
    'POST /v1/tenants',
    'Admit a tenant',
    { answer: tenantStatusSchema, input: tenantRequestSchema, admits: true },
    async (running, { input, idempotencyKey }) => {
      const [tenant] = await running.admissions.add([checkTenant(running.control.fabric, input)], idempotencyKey);
      return tenantStatus(running.view, present(tenant));
    },
  ),
  route(
    'POST /v1/tenant-batches',
    'Admit all of these tenants, or none',
    { answer: tenantListSchema, input: batchSchema, admits: true },
    async (running, { input, idempotencyKey }) => {
      const { admissions } = running;
      const specs = await mapInSlices(input.tenants, listChecker(admissions.control.fabric));
      const tenants = await admissions.add(specs, idempotencyKey);
      return { tenants: await statusesOf(running.view, tenants) };
    },
  ),
  route(
    'PUT /v1/tenants',
    'Make the tenants match these, all or nothing',
    { answer: appliedSchema, input: applySchema },
    async ({ admissions }, { input }) => {
      const specs = await mapInSlices(input.tenants, listChecker(admissions.control.fabric));
      const edit: Edit<Applied> = (now, draft) => apply(now, draft, specs, input.prune);
      return input.dryRun ? admissions.rehearse(edit) : admissions.transact(edit);
    },
  ),
  route(
    'GET /v1/tenants-file',
    'The tenants, as a file that applies without a change',
    { answer: tenantsFileSchema, input: exportQuery },
    ({ control }, { input }) => exportTenants(control, input.hosts),
  ),
  route(
    'GET /v1/tenants/:name/room',
    'The hosts on which one more of its VMs would fit',
    { answer: roomSchema, input: roomQuery },
    ({ view }, { input, name }) => {
      const named = input.hosts?.split(',').map((host) => hostOf(view.fabric, host.trim()));
      return inSlices(roomFor(view, name, named ?? view.fabric.hosts.values(), input.vms));
    },
  ),
  route(
    'POST /v1/tenants/:name/rename',
    'Rename a tenant, and keep its old name as an alias',
    { answer: tenantStatusSchema, input: renameSchema },
    (running, { input, name }) => change(running, (now, draft) => rename(now, draft, name, input.name)),
  ),
  route(
    'PATCH /v1/tenants/:name',
    'Change a tenant without moving its VMs',
    { answer: tenantStatusSchema, input: resizeSchema },
    (running, { input, name }) => {
      if (!Object.keys(input).length) throw new InputError('give something to change, such as vms, guarantee or hosts');
      return change(running, (now, draft) => resize(now, draft, name, input));
    },
  ),
  route(
    'DELETE /v1/tenants/:name',
    'Free what a tenant holds',
    { answer: z.object({ name: z.string() }) },
    async ({ admissions }, { name }) => {
      await admissions.transact((now, draft) => remove(now, draft, name));
      return { name };
    },
  ),
  route(
    'POST /v1/tenants/:name/migration',
    'Reserve for VMs on their new host',
    { answer: relocationSchema, input: migrationSchema },
    ({ admissions }, { input, name }) => admissions.transact((now, draft) => beginMigration(now, draft, name, input)),
  ),
  ...(['finish', 'cancel'] as const).map((outcome) =>
    route(
      `POST /v1/tenants/:name/migration/${outcome}`,
      `Free the ${outcome === 'finish' ? 'old' : 'new'} host`,
      { answer: tenantStatusSchema, input: z.strictObject({}) },
      (running, { name }) => change(running, (now, draft) => endMigration(draft, find(now, name), outcome)),
    ),
  ),
  route(
    'POST /v1/hosts/drain',
    'Find other hosts for the VMs of these',
    { answer: drainAnswerSchema, input: drainSchema },
    ({ admissions }, { input }) => drain(admissions, input),
  ),
  route(
    'POST /v1/hosts/undrain',
    'Let these hosts take VMs again',
    { answer: impactSchema, input: namesSchema },
    ({ admissions }, { input }) => undrain(admissions, input.names),
  ),
  route(
    'POST /v1/fabric/down',
    'Take hosts, switches or ports out of service',
    { answer: impactSchema, input: namesSchema },
    ({ admissions }, { input }) => setDown(admissions, input.names, true),
  ),
  route(
    'POST /v1/fabric/up',
    'Put them back',
    { answer: impactSchema, input: namesSchema },
    ({ admissions }, { input }) => setDown(admissions, input.names, false),
  ),
  route(
    'POST /v1/fabric/reload',
    'Read the fabric file again',
    { answer: impactSchema, input: reloadSchema },
    (running, { input }) => running.reload(input.force),
  ),
  route(
    'POST /v1/verification',
    'Have the agents test the network',
    { answer: verificationSchema, input: verifyRequestSchema },
    ({ verifier, control }, { input }) => verifier.start(control, input),
  ),
  route(
    'GET /v1/verification',
    'The last one, as far as it has got',
    { answer: verificationSchema },
    ({ verifier }) => verifier.latest,
  ),
];
