import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import type * as z from 'zod';
import { codeOf, InputError, messageOf } from '../model/errors.js';
import { fabricSchema } from '../model/fabric-schema.js';
import { buildFabric, type Fabric } from '../model/fabric.js';
import { parseDocument, type Document } from '../model/input/document.js';
import { MAX_DOCUMENT_BYTES } from '../model/input/limits.js';
import { textOfFile } from '../model/input/text.js';
import { checkTenants, tenantSchema, tenantsSchema, type StatedTenant, type TenantSpec } from '../model/tenant.js';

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

/** YAML, JSON, or a spreadsheet's CSV, which is known by its name or by its headings. */
export async function readTenantsFile<T>(file: string, build: (tenants: StatedTenant[]) => T): Promise<Document<T>> {
  const bytes = await readBytes(file);
  const text = textOfFile(file, bytes);
  const { looksLikeSpreadsheet, parseSpreadsheet } = await import('../model/input/spreadsheet.js');
  if (/\.[ct]sv$/i.test(file) || looksLikeSpreadsheet(text, 'tenants', tenantSchema))
    return parseSpreadsheet(file, text, 'tenants', tenantSchema, build);
  try {
    return parseDocument(file, bytes, tenantsSchema, ({ tenants }) => build(tenants));
  } catch (error) {
    if (error instanceof InputError && /unknown key "(queue|admitted)"/.test(error.message))
      error.message += '. This looks like a report; "qshare tenant export" prints a tenants file';
    throw error;
  }
}

export function readTenants(file: string, fabric: Fabric): Promise<Document<TenantSpec[]>> {
  return readTenantsFile(file, (tenants) => checkTenants(fabric, tenants));
}
