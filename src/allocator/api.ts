import { fastify, type FastifyInstance } from 'fastify';
import * as z from 'zod';
import { InputError, messageOf, NotFound } from '../model/errors.js';
import { checkTenant, checkTenants, resizeSchema, tenantRequestSchema, type Tenant } from '../model/tenant.js';
import { validate } from '../model/validate.js';
import { endMigration } from '../placement/migration.js';
import { httpStatusOf } from '../system/http-client.js';
import type { Logger } from '../system/log.js';
import { isLoopback } from './addresses.js';
import {
  beginMigration,
  drain,
  drainSchema,
  migrationSchema,
  namesSchema,
  reloadSchema,
  setDown,
  undrain,
} from './maintenance.js';
import type { Running } from './running.js';
import { statusOf, tenantStatus } from './status.js';

const MAX_BODY_BYTES = 1 << 20;

const batchSchema = z.strictObject({ tenants: z.array(tenantRequestSchema) });

interface Named {
  Params: { name: string };
}

function addMaintenance(api: FastifyInstance, running: Running, log: Logger): void {
  const post = <S extends z.ZodType>(path: string, schema: S, act: (body: z.output<S>, name: string) => unknown) =>
    api.post<Named>(path, async ({ url, params, body = {} }) => {
      const request = validate(schema, body);
      const result = await act(request, params.name);
      log.info({ request }, url);
      return result;
    });
  post('/v1/tenants/:name/migration', migrationSchema, (body, name) => beginMigration(running.admissions, name, body));
  for (const outcome of ['finish', 'cancel'] as const) {
    post(`/v1/tenants/:name/migration/${outcome}`, z.strictObject({}), (_, name) => {
      const { admissions, control } = running;
      admissions.transact((draft) => endMigration(draft, admissions.find(name), outcome));
      return tenantStatus(control, admissions.find(name));
    });
  }
  post('/v1/hosts/drain', drainSchema, (body) => drain(running.admissions, body));
  post('/v1/hosts/undrain', namesSchema, ({ names }) => undrain(running.admissions, names));
  post('/v1/fabric/down', namesSchema, ({ names }) => setDown(running.admissions, names, true));
  post('/v1/fabric/up', namesSchema, ({ names }) => setDown(running.admissions, names, false));
  post('/v1/fabric/reload', reloadSchema, ({ force }) => running.reload(force));
}

export function createApi(running: Running, loopbackOnly: boolean, log: Logger): FastifyInstance {
  const api = fastify({ bodyLimit: MAX_BODY_BYTES, requestTimeout: 30_000, forceCloseConnections: true });
  const show = (tenant: Tenant) => tenantStatus(running.control, tenant);

  api.setErrorHandler((error: Error & { statusCode?: number }, _request, reply) => {
    const status = httpStatusOf(error) ?? error.statusCode ?? 500;
    if (status >= 500) log.error(messageOf(error));
    return reply.code(status).send({ error: messageOf(error) });
  });
  api.setNotFoundHandler(({ method, url }) => {
    throw new NotFound(`no route for ${method} ${url}`);
  });
  // A web page can point a name of its own at 127.0.0.1, but cannot hide that name.
  api.addHook('onRequest', ({ hostname }, _reply, done) => {
    done(
      loopbackOnly && !isLoopback(hostname)
        ? new InputError('the Host header must name the loopback address')
        : undefined,
    );
  });

  api.get('/v1/status', () => statusOf(running.control));
  api.get('/v1/tenants', () => ({ tenants: [...running.control.tenants.values()].map(show) }));
  api.get<Named>('/v1/tenants/:name', ({ params }) => show(running.admissions.find(params.name)));
  api.post('/v1/tenants', ({ body }, reply) => {
    const spec = validate(tenantRequestSchema, body);
    checkTenant(running.control.fabric, spec);
    running.admissions.add([spec]);
    log.info({ tenant: spec.name }, 'admitted');
    return reply.code(201).send(show(running.admissions.find(spec.name)));
  });
  api.post('/v1/tenant-batches', ({ body }, reply) => {
    const tenants = running.admissions.add(checkTenants(running.control.fabric, validate(batchSchema, body).tenants));
    for (const { spec } of tenants) log.info({ tenant: spec.name }, 'admitted');
    return reply.code(201).send({ tenants: tenants.map(show) });
  });
  api.patch<Named>('/v1/tenants/:name', ({ params, body }) => {
    const change = validate(resizeSchema, body);
    if (!Object.keys(change).length) throw new InputError('give something to change, such as vms, guarantee or hosts');
    const tenant = running.admissions.resize(params.name, change);
    log.info({ tenant: params.name }, 'resized');
    return show(tenant);
  });
  api.delete<Named>('/v1/tenants/:name', ({ params }) => {
    running.admissions.remove(params.name);
    log.info({ tenant: params.name }, 'removed');
    return { name: params.name };
  });
  addMaintenance(api, running, log);
  return api;
}
