import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import type * as z from 'zod';
import { codeOf, InputError, messageOf } from '../model/errors.js';
import { fabricSchema } from '../model/fabric-schema.js';
import { buildFabric, type Fabric } from '../model/fabric.js';
import { MAX_DOCUMENT_BYTES, parseDocument, type Document } from '../model/input/document.js';
import { checkTenants, tenantsSchema, type TenantSpec } from '../model/tenant.js';

const CAUSES = new Map<unknown, string>([
  ['ENOENT', 'no such file'],
  ['EISDIR', 'is a folder, not a file'],
  ['EACCES', 'permission denied'],
]);

/** One byte past the limit is enough to refuse a file that never ends. */
export function readBytes(file: string): Promise<Buffer> {
  return buffer(createReadStream(file, { end: MAX_DOCUMENT_BYTES })).catch((error: unknown) => {
    throw new InputError(`${file}: ${CAUSES.get(codeOf(error)) ?? messageOf(error)}`);
  });
}

export async function readDocument<S extends z.ZodType, T>(
  file: string,
  schema: S,
  build: (value: z.output<S>) => T,
): Promise<Document<T>> {
  return parseDocument(file, await readBytes(file), schema, build);
}

export async function readFabric(file: string): Promise<Fabric> {
  return (await readDocument(file, fabricSchema, buildFabric)).value;
}

export function readTenants(file: string, fabric: Fabric): Promise<Document<TenantSpec[]>> {
  return readDocument(file, tenantsSchema, ({ tenants }) => checkTenants(fabric, tenants));
}
