// The table of the allocator's routes, from its OpenAPI document.
import { openApi } from '../../dist/allocator/api/openapi.js';
import { code, sentence, table } from './markdown.js';

/** The keys of a route's body, or those of its query. */
function keysOf({ parameters, requestBody }) {
  if (requestBody) return Object.keys(requestBody.content['application/json'].schema.properties);
  return parameters.filter((parameter) => parameter.in === 'query').map(({ name }) => name);
}

export function routes() {
  const rows = Object.entries(openApi().paths).flatMap(([path, operations]) =>
    Object.entries(operations).map(([method, operation]) => [
      code(`${method.toUpperCase()} ${path}`),
      sentence(operation.summary),
      keysOf(operation).map(code).join(', '),
    ]),
  );
  return table(['Route', 'Job', 'Keys of its body or query'], rows);
}
