import { fastify, type FastifyInstance } from 'fastify';
import * as z from 'zod';
import { InputError, messageOf, NotFound } from '../model/errors.js';
import { checkTenant, checkTenants, resizeSchema, tenantRequestSchema } from '../model/tenant.js';
import { validate } from '../model/validate.js';
import { httpStatusOf } from '../system/http-client.js';
import type { Logger } from '../system/log.js';
import { isLoopback } from './addresses.js';
import type { Admissions } from './admissions.js';
import type { Control } from './control.js';
import { statusOf, tenantStatus } from './status.js';

const MAX_BODY_BYTES = 1 << 20;

const batchSchema = z.strictObject({ tenants: z.array(tenantRequestSchema) });

interface Named {
  Params: { name: string };
}

export function createApi(
  control: Control,
  admissions: Admissions,
  loopbackOnly: boolean,
  log: Logger,
): FastifyInstance {
  const api = fastify({ bodyLimit: MAX_BODY_BYTES, requestTimeout: 30_000, forceCloseConnections: true });
  const show = tenantStatus.bind(undefined, control);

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

  api.get('/v1/status', () => statusOf(control));
  api.get('/v1/tenants', () => ({ tenants: [...control.tenants.values()].map(show) }));
  api.get<Named>('/v1/tenants/:name', ({ params }) => show(admissions.find(params.name)));
  api.post('/v1/tenants', ({ body }, reply) => {
    const spec = validate(tenantRequestSchema, body);
    checkTenant(control.fabric, spec);
    admissions.add([spec]);
    log.info({ tenant: spec.name }, 'admitted');
    return reply.code(201).send(show(admissions.find(spec.name)));
  });
  api.post('/v1/tenant-batches', ({ body }, reply) => {
    const tenants = admissions.add(checkTenants(control.fabric, validate(batchSchema, body).tenants));
    for (const { spec } of tenants) log.info({ tenant: spec.name }, 'admitted');
    return reply.code(201).send({ tenants: tenants.map(show) });
  });
  api.patch<Named>('/v1/tenants/:name', ({ params, body }) => {
    const change = validate(resizeSchema, body);
    if (!Object.keys(change).length) throw new InputError('give vms, guarantee, survivability or hosts');
    const tenant = admissions.resize(params.name, change);
    log.info({ tenant: params.name }, 'resized');
    return show(tenant);
  });
  api.delete<Named>('/v1/tenants/:name', ({ params }) => {
    admissions.remove(params.name);
    log.info({ tenant: params.name }, 'removed');
    return { name: params.name };
  });
  return api;
}
