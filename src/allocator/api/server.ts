/**
 * allocator/api/ is the HTTP server.
 *
 * Serves the routes, the metrics and the web page.
 */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fastify, type FastifyInstance, type FastifyRequest } from 'fastify';
import { InputError, messageOf, NotFound, NotLeader, quote } from '../../model/errors.js';
import { idempotencyKeyField } from '../../model/input/fields.js';
import { MAX_DOCUMENT_BYTES } from '../../model/input/limits.js';
import { validate } from '../../model/input/validate.js';
import { REVISION } from '../../protocol/revision.js';
import { PACKAGE_ROOT } from '../../system/files.js';
import { httpStatusOf } from '../../system/http-client.js';
import { isLoopback } from '../../system/listen-address.js';
import { sparingly, type Logger } from '../../system/log.js';
import { RateLimit } from '../../system/rate-limit.js';
import type { Access } from '../../system/security/access.js';
import type { Tls } from '../../system/security/tls.js';
import type { Leadership } from '../control/leadership.js';
import { allocatorFamilies } from '../observe/metrics.js';
import { abridged, jsonInSlices, takesTenants, validateInSlices } from './large-json.js';
import { openApi } from './openapi.js';
import { ROUTES } from './routes.js';

const MAX_BODY_BYTES = 1 << 20;
/** The largest CSV grows by its keys when it is sent as JSON. */
const MAX_LIST_BYTES = 2 * MAX_DOCUMENT_BYTES;
/** From one address. */
const REQUESTS_PER_SECOND = 1000;
const REFUSALS_PER_SECOND = 10;

/** These hold nothing of the fabric, so they need no token. */
const PAGE = {
  '/': ['index.html', 'text/html'],
  '/page.js': ['page.js', 'text/javascript'],
  '/page.css': ['page.css', 'text/css'],
} as const;
const PAGE_POLICY =
  "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'";

/** Who may reach the API. */
export interface Exposure {
  access: Access | undefined;
  tls: Tls | undefined;
  loopbackOnly: boolean;
}

const failure = (statusCode: number, message: string) => Object.assign(new Error(message), { statusCode });

function guardOf({ access, loopbackOnly }: Exposure): (request: FastifyRequest) => Error | undefined {
  const requests = new RateLimit(REQUESTS_PER_SECOND, 2 * REQUESTS_PER_SECOND);
  const refusals = new RateLimit(REFUSALS_PER_SECOND, 10 * REFUSALS_PER_SECOND);
  return ({ ip, hostname, method, headers, routeOptions }) => {
    // A web page can point a name of its own at 127.0.0.1, but cannot hide that name.
    if (loopbackOnly && !isLoopback(hostname)) return new InputError('the Host header must name the loopback address');
    if (access && !Object.hasOwn(PAGE, routeOptions.url ?? '')) {
      const holder = access.holderOf(headers.authorization);
      if (!holder && !refusals.admits(ip)) return failure(429, 'too many requests without a valid token');
      if (!holder)
        return failure(
          401,
          headers.authorization
            ? 'the token is unknown or revoked'
            : 'this needs a token; give --token-file, or set QSHARE_TOKEN',
        );
      if (holder.role !== 'admin' && !['GET', 'HEAD'].includes(method))
        return failure(403, `token "${holder.name}" only reads`);
    }
    return requests.admits(ip) ? undefined : failure(429, `the limit is ${REQUESTS_PER_SECOND} requests a second`);
  };
}

function addRoutes(api: FastifyInstance, leadership: Leadership, { access }: Exposure, log: Logger): void {
  for (const route of ROUTES) {
    const { method, path: url, input: schema, admits } = route;
    api.route<{ Params: { name?: string } }>({
      method,
      url,
      bodyLimit: takesTenants(schema) ? MAX_LIST_BYTES : MAX_BODY_BYTES,
      async handler({ params: { name = '' }, body = {}, query, headers, url: target }, reply) {
        const input = schema && (await validateInSlices(schema, method === 'GET' ? { ...(query as object) } : body));
        const idempotencyKey = validate(
          idempotencyKeyField.optional(),
          headers['idempotency-key'],
          () => 'Idempotency-Key',
        );
        const request = { input, name, idempotencyKey };
        const result = await leadership.serve((running) => route.act(running, request), { isChange: method !== 'GET' });
        if (method !== 'GET')
          log.info(
            { request: abridged(input), token: access?.holderOf(headers.authorization)?.name },
            `${method} ${target}`,
          );
        const json = await jsonInSlices(result);
        return reply
          .code(admits ? 201 : 200)
          .type('application/json; charset=utf-8')
          .send(json);
      },
    });
  }
}

export function createApi(leadership: Leadership, exposure: Exposure, log: Logger): FastifyInstance {
  const options = {
    bodyLimit: MAX_BODY_BYTES,
    requestTimeout: 30_000,
    forceCloseConnections: true,
    routerOptions: { maxParamLength: 400 },
  };
  const api = fastify({ ...options, https: exposure.tls ?? null }) as unknown as FastifyInstance;
  const guard = guardOf(exposure);
  const warn = sparingly(log);

  api.addHook('onRequest', (request, _reply, done) => done(guard(request)));
  api.setErrorHandler((error: Error & { statusCode?: number }, { ip, method, routeOptions }, reply) => {
    const status = httpStatusOf(error) ?? error.statusCode ?? 500;
    if (error instanceof NotLeader)
      return reply.code(status).send({ error: error.message, leader: error.leader ?? null });
    if (status >= 500) log.error(messageOf(error));
    else if (status !== 404 && status !== 409)
      warn(`refused ${method} ${routeOptions.url ?? ''} from ${ip || 'a Unix socket'}: ${messageOf(error)}`);
    if (status === 401) void reply.header('www-authenticate', 'Bearer');
    const limit = status === 413 ? `; the limit is ${routeOptions.bodyLimit >> 20} MiB` : '';
    return reply.code(status).send({ error: messageOf(error) + limit });
  });
  api.setNotFoundHandler(({ method, url }) => {
    throw new NotFound(`no route for ${method} ${quote(url)}`);
  });

  addRoutes(api, leadership, exposure, log);
  api.get('/v1/leader', () => ({
    leading: leadership.running !== undefined,
    leader: leadership.standing.leader ?? null,
    problem: leadership.standing.problem,
    revision: REVISION,
  }));
  api.get('/v1/openapi.json', openApi);
  api.get('/metrics', async (_, reply) => {
    const { expose, EXPOSITION_TYPE } = await import('../../system/exposition.js');
    return reply.type(EXPOSITION_TYPE).send(await expose(await allocatorFamilies(leadership.running?.view)));
  });
  for (const [url, [file, type]] of Object.entries(PAGE)) {
    const headers = {
      'content-type': `${type}; charset=utf-8`,
      'content-security-policy': PAGE_POLICY,
      'x-content-type-options': 'nosniff',
    };
    api.get(url, async (_, reply) => reply.headers(headers).send(await readFile(join(PACKAGE_ROOT, 'dist/web', file))));
  }
  return api;
}
