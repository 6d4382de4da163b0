import { InputError, quote } from '../../model/errors.js';
import { idempotencyKeyField, nameField } from '../../model/input/fields.js';
import { validate } from '../../model/input/validate.js';
import { resizeSchema, tenantRequestSchema, tenantSchema, tenantsSchema } from '../../model/tenant.js';
import type { TenantRequest } from '../../protocol/api/allocator-client.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { parseFlags } from '../flags.js';
import { print, sections } from '../render/output.js';
import { describeTenant, formatWarnings, tenantTable } from '../render/tables.js';

interface SizeFlags extends ApiFlags {
  description?: string;
  idempotencyKey?: string;
  vms?: string;
  guarantee?: string;
  inbound?: string;
  outside?: string;
  survivability?: string;
  faultDomain?: string;
  vm?: string[];
  hosts?: string;
  tenants?: string;
}

function parsePins(text: string): Record<string, number> {
  const pins = new Map<string, number>();
  for (const pin of text.split(',')) {
    const [, host, count] = /^\s*([A-Za-z0-9][^=:\s]*)\s*[=:]\s*(\d+)\s*$/.exec(pin) ?? [];
    if (!host) throw new InputError(`--hosts: ${quote(pin)} is not host=count, like h1=2`);
    if (pins.has(host)) throw new InputError(`--hosts: ${quote(host)} appears twice`);
    pins.set(host, Number(count));
  }
  return Object.fromEntries(pins);
}

function parseNamedVms(texts: string[]) {
  const named = new Map<string, object>();
  for (const text of texts) {
    const [, name, host, guarantee, inbound] = /^([A-Za-z0-9][\w.-]*)@([^=]+)=([^,]+)(?:,([^,]+))?$/.exec(text) ?? [];
    if (!name) throw new InputError(`--vm: ${quote(text)} is not name@host=rate, like primary@h1=500Mbit`);
    if (named.has(name)) throw new InputError(`--vm: ${quote(name)} appears twice`);
    const own = { host, guarantee, inbound };
    validate(tenantSchema.shape.vmGuarantees, { [name]: own }, () => `--vm ${name}`);
    named.set(name, own);
  }
  return Object.fromEntries(named);
}

/** Pins say how many VMs there are, so --vms may be left out beside them. */
function sizeOf({ description, vms, guarantee, inbound, outside, survivability, faultDomain, hosts, vm }: SizeFlags) {
  const pins = hosts === undefined ? undefined : parsePins(hosts);
  const pinned = pins && Object.values(pins).reduce((sum, count) => sum + count, 0);
  return {
    description,
    vms: vms !== undefined && /^\d+$/.test(vms) ? Number(vms) : (vms ?? pinned),
    guarantee,
    inbound,
    outside,
    survivability,
    faultDomain,
    hosts: pins,
    vmGuarantees: vm && parseNamedVms(vm),
  };
}

const keyOf = (flags: SizeFlags) =>
  validate(idempotencyKeyField.optional(), flags.idempotencyKey, () => '--idempotency-key');

async function addFile(file: string, flags: SizeFlags): Promise<void> {
  const { readDocument } = await import('../../system/documents.js');
  const { value, locate } = await readDocument(file, tenantsSchema, ({ tenants }): TenantRequest[] => tenants);
  const result = await clientOf(flags)
    .addAll(value, keyOf(flags))
    .catch((error: unknown) => {
      const index = value.findLastIndex(
        ({ name }) => error instanceof Error && error.message.startsWith(`tenant "${name}" `),
      );
      if (error instanceof Error && index >= 0)
        error.message = `${locate(['tenants', index])}: ${error.message}; no tenant was added`;
      throw error;
    });
  print(flags, result, ({ tenants }) => sections(tenantTable(tenants), formatWarnings(tenants)));
}

export async function add(name: string | undefined, flags: SizeFlags): Promise<void> {
  const size = sizeOf(flags);
  if (flags.tenants !== undefined) {
    if ([name, ...Object.values(size)].every((value) => value === undefined)) return addFile(flags.tenants, flags);
    throw new InputError('--tenants takes everything from its file, so give no name or size beside it');
  }
  if (name === undefined) throw new InputError('name the tenant, or a file with --tenants');
  const request = parseFlags(tenantRequestSchema, { name: validate(nameField, name), ...size });
  print(flags, await clientOf(flags).add(request, keyOf(flags)), describeTenant);
}

export async function resize(name: string, flags: SizeFlags): Promise<void> {
  const change = parseFlags(resizeSchema, {
    ...sizeOf(flags),
    ...(flags.outside?.toLowerCase() === 'none' && { outside: null }),
  });
  print(flags, await clientOf(flags).resize(name, change), describeTenant);
}

export async function list(flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).list(), ({ tenants, services = [] }) => tenantTable([...tenants, ...services]));
}

export async function show(name: string, flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).show(name), describeTenant);
}

export async function remove(name: string, flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).remove(name), () => `Removed ${name}.`);
}
