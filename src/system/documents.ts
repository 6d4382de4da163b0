import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import type * as z from 'zod';
import { codeOf, InputError, messageOf } from '../model/errors.js';
import { fabricSchema } from '../model/fabric-schema.js';
import { buildFabric, type Fabric } from '../model/fabric.js';
import { MAX_DOCUMENT_BYTES, parseDocument, type Document } from '../model/input/document.js';
import { decodeText } from '../model/input/text.js';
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

/** A file with another name is a spreadsheet if its first line is headings, of which one is "name". */
const HEADINGS = /^\s*(sep=.\n|(?=[^\n]*[,;\t])([\w "]*[,;\t])*"? *name *"?([,;\t][\w "]*)*\n)/i;

/** YAML, JSON, or a spreadsheet's CSV. */
export async function readTenantsFile<T>(file: string, build: (tenants: StatedTenant[]) => T): Promise<Document<T>> {
  const bytes = await readBytes(file);
  const text = bytes.length > MAX_DOCUMENT_BYTES ? undefined : textOrNothing(bytes);
  if (text !== undefined && (/\.[ct]sv$/i.test(file) || HEADINGS.test(text.slice(0, 1000)))) {
    const { parseSpreadsheet } = await import('../model/input/spreadsheet.js');
    return parseSpreadsheet(file, text, 'tenants', tenantSchema, build);
  }
  try {
    return parseDocument(file, bytes, tenantsSchema, ({ tenants }) => build(tenants));
  } catch (error) {
    if (error instanceof InputError && /unknown key "(queue|admitted)"/.test(error.message))
      error.message += '. This looks like a report; "qshare tenant export" prints a tenants file';
    throw error;
  }
}

/** `parseDocument` says what is wrong with one that is not text. */
function textOrNothing(bytes: Buffer): string | undefined {
  try {
    return decodeText(bytes);
  } catch {
    return undefined;
  }
}

export function readTenants(file: string, fabric: Fabric): Promise<Document<TenantSpec[]>> {
  return readTenantsFile(file, (tenants) => checkTenants(fabric, tenants));
}
