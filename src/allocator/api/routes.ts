/** The HTTP API. The server and the OpenAPI document are both made from this list. */
import * as z from 'zod';
import { InputError, NotFound, present, quote } from '../../model/errors.js';
import {
  checkTenant,
  listChecker,
  resizeSchema,
  tenantRequestSchema,
  type StatedTenant,
  type TenantSpec,
} from '../../model/tenant.js';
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
import { mapInSlices } from '../../system/time.js';
import { changeMode, modeStatusOf } from '../control/mode-change.js';
import type { Running } from '../control/running.js';
import { explain } from '../observe/explain.js';
import { overviewOf } from '../observe/overview.js';
import { viewPort } from '../observe/ports.js';
import { parseMoment } from '../observe/spans.js';
import { statusesOf, statusOf, tenantsAndServicesOf, tenantStatus } from '../observe/status.js';
import { apply, exportTenants, mayFreeRoom } from '../tenants/apply.js';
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
  /** It answers 201, and takes an Idempotency-Key. */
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
const show = (running: Running, name: string) => tenantStatus(running, running.admissions.find(name));

const checkAll = ({ control }: Running, tenants: StatedTenant[]) => mapInSlices(tenants, listChecker(control.fabric));

async function admit(running: Running, specs: TenantSpec[], idempotencyKey: string | undefined) {
  const { admissions, view } = running;
  const placer = await admissions.searchAhead(specs);
  running.checkCurrent(admissions);
  return statusesOf(view, await admissions.addInSlices(specs, idempotencyKey, placer));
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
    (running, { name }) => {
      const port = running.control.fabric.ports.get(name);
      if (!port) throw new NotFound(`there is no port ${quote(name)}`);
      return viewPort(running, port);
    },
  ),
  route('GET /v1/tenants', 'List the tenants and the services', { answer: tenantListSchema }, async ({ view }) => {
    const { tenants, services } = await tenantsAndServicesOf(view);
    return { tenants, ...(services.length && { services }) };
  }),
  route('GET /v1/tenants/:name', 'Show a tenant', { answer: tenantStatusSchema }, (running, { name }) =>
    show(running, name),
  ),
  route(
    'GET /v1/tenants/:name/explanation',
    'Why a tenant has the rate that it has',
    { answer: explanationSchema },
    (running, { name }) => explain(running, running.admissions.find(name)),
  ),
  route(
    'GET /v1/tenants/:name/report',
    'The share of time in which a tenant had its guarantee, and each shortfall',
    { answer: tenantReportSchema, input: reportQuery },
    ({ admissions, history }, { input: { since, until = '0s' }, name }) => {
      const nowMs = Date.now();
      const fromMs = parseMoment(since, nowMs);
      const toMs = parseMoment(until, nowMs);
      if (toMs <= fromMs) throw new InputError(`${quote(since)} is not before the end of the period`);
      return history.reportOf(admissions.find(name).spec.name, fromMs, toMs);
    },
  ),
  route(
    'POST /v1/tenants',
    'Admit a tenant',
    { answer: tenantStatusSchema, input: tenantRequestSchema, admits: true },
    async (running, { input, idempotencyKey }) =>
      present((await admit(running, [checkTenant(running.control.fabric, input)], idempotencyKey))[0]),
  ),
  route(
    'POST /v1/tenant-batches',
    'Admit all of these tenants, or none',
    { answer: tenantListSchema, input: batchSchema, admits: true },
    async (running, { input, idempotencyKey }) => {
      const { admissions } = running;
      const specs = await checkAll(running, input.tenants);
      running.checkCurrent(admissions);
      return { tenants: await admit(running, specs, idempotencyKey) };
    },
  ),
  route(
    'PUT /v1/tenants',
    'Make the tenants match these, all or nothing',
    { answer: appliedSchema, input: applySchema },
    async (running, { input }) => {
      const { admissions } = running;
      const specs = await checkAll(running, input.tenants);
      const placer = mayFreeRoom(admissions.control, specs, input.prune)
        ? undefined
        : await admissions.searchAhead(specs);
      running.checkCurrent(admissions);
      return apply(admissions, specs, input, placer);
    },
  ),
  route(
    'GET /v1/tenants-file',
    'The tenants, as a file that applies without a change',
    {
      answer: tenantsFileSchema,
      input: exportQuery,
    },
    ({ control }, { input }) => exportTenants(control, input.hosts),
  ),
  route(
    'GET /v1/tenants/:name/room',
    'The hosts on which one more of its VMs would fit',
    { answer: roomSchema, input: roomQuery },
    ({ admissions, control: { fabric } }, { input, name }) => {
      const named = input.hosts?.split(',').map((host) => hostOf(fabric, host.trim()));
      return roomFor(admissions, name, named ?? fabric.hosts.values(), input.vms);
    },
  ),
  route(
    'POST /v1/tenants/:name/rename',
    'Rename a tenant, and keep its old name as an alias',
    { answer: tenantStatusSchema, input: renameSchema },
    (running, { input, name }) => tenantStatus(running, running.admissions.rename(name, input.name)),
  ),
  route(
    'PATCH /v1/tenants/:name',
    'Change a tenant without moving its VMs',
    { answer: tenantStatusSchema, input: resizeSchema },
    (running, { input, name }) => {
      if (!Object.keys(input).length) throw new InputError('give something to change, such as vms, guarantee or hosts');
      return tenantStatus(running, running.admissions.resize(name, input));
    },
  ),
  route(
    'DELETE /v1/tenants/:name',
    'Free what a tenant holds',
    { answer: z.object({ name: z.string() }) },
    ({ admissions }, { name }) => {
      admissions.remove(name);
      return { name };
    },
  ),
  route(
    'POST /v1/tenants/:name/migration',
    'Reserve for VMs on their new host',
    { answer: relocationSchema, input: migrationSchema },
    ({ admissions }, { input, name }) => beginMigration(admissions, name, input),
  ),
  ...(['finish', 'cancel'] as const).map((outcome) =>
    route(
      `POST /v1/tenants/:name/migration/${outcome}`,
      `Free the ${outcome === 'finish' ? 'old' : 'new'} host`,
      { answer: tenantStatusSchema, input: z.strictObject({}) },
      (running, { name }) => {
        running.admissions.transact((draft) => endMigration(draft, running.admissions.find(name), outcome));
        return show(running, name);
      },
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
