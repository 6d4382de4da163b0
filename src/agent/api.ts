/** The agent's local API, on a Unix socket that only its own user can open. So few routes need no framework's memory. */
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import { text } from 'node:stream/consumers';
import * as z from 'zod';
import { addressesField, macsField } from '../model/addresses.js';
import { InputError, messageOf, NotFound } from '../model/errors.js';
import { interfaceField, nameField } from '../model/input/fields.js';
import { validate } from '../model/input/validate.js';
import { httpStatusOf } from '../system/http-client.js';
import type { Agent } from './agent.js';
import { domainSchema } from './sources/domain.js';

const MAX_BODY_BYTES = 64 << 10;
const attachSchema = z.strictObject({
  tenant: nameField,
  vm: nameField.optional(),
  addresses: addressesField.optional(),
  macs: macsField.optional(),
});

async function bodyOf(request: IncomingMessage): Promise<unknown> {
  if (request.headers['transfer-encoding'] || Number(request.headers['content-length']) > MAX_BODY_BYTES) {
    throw new InputError(`the body needs a Content-Length of at most ${MAX_BODY_BYTES}`);
  }
  return JSON.parse(await text(request));
}

async function route(agent: Agent, request: IncomingMessage): Promise<unknown> {
  const { method = '', url = '' } = request;
  if (method === 'GET' && url === '/v1/vms') return agent.list();
  const [, kind, encoded] = /^\/v1\/(vms|domains)\/([^/]*)$/.exec(url) ?? [];
  if (encoded === undefined || !['PUT', 'DELETE'].includes(method)) throw new NotFound(`no route for ${method} ${url}`);

  if (kind === 'domains') {
    const id = validate(domainSchema.shape.id, encoded);
    const domain =
      method === 'PUT' ? { ...validate(domainSchema.omit({ id: true }), await bodyOf(request)), id } : undefined;
    return agent.attacher.setDomain(id, domain).then(() => ({ id }));
  }
  const name = validate(interfaceField, decodeURIComponent(encoded));
  if (method === 'DELETE') return agent.attacher.detach(name).then(() => ({ interface: name }));
  const { tenant, vm, addresses, macs } = validate(attachSchema, await bodyOf(request));
  return agent.attacher.attach(name, { tenant, vm, addresses, macs }).then(() => ({ interface: name, tenant, vm }));
}

export async function serveAgent(agent: Agent, socket: string): Promise<Server> {
  const server = createServer((request, response) => {
    const answer = (status: number, body: unknown) =>
      response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
    route(agent, request).then(
      (body) => answer(200, body),
      (error: unknown) => {
        const unreadable = error instanceof SyntaxError || error instanceof URIError;
        answer(httpStatusOf(error) ?? (unreadable ? 400 : 500), { error: messageOf(error) });
      },
    );
  });
  const umask = process.umask(0o077);
  server.listen(socket);
  process.umask(umask);
  await once(server, 'listening');
  return server;
}
