/**
 * cli/commands/ has the commands that change something through a daemon, or work offline. These are `qshare tenant`.
 */
import { InputError, quote } from '../../model/errors.js';
import { idempotencyKeyField, nameField, splitList } from '../../model/input/fields.js';
import { validate } from '../../model/input/validate.js';
import { isNone, resizeSchema, tenantRequestSchema, tenantSchema } from '../../model/tenant.js';
import { roomQuery } from '../../protocol/api/requests.js';
import { clientOf, type ApiFlags } from '../connection.js';
import { parseFlags } from '../flags.js';
import { print, sections, table } from '../render/output.js';
import { describeTenant, formatWarnings, tenantTable } from '../render/tables.js';

interface SizeFlags extends ApiFlags {
  aliases?: string;
  description?: string;
  maxVms?: string;
  idempotencyKey?: string;
  vms?: string;
  guarantee?: string;
  inbound?: string;
  outside?: string;
  limit?: string;
  survivability?: string;
  faultDomain?: string;
  vm?: string[];
  hosts?: string;
  tenants?: string;
}

function parseVmsByHost(text: string): Record<string, number> {
  const vmsByHost = new Map<string, number>();
  for (const item of text.split(',')) {
    const [, host, count] = /^\s*([A-Za-z0-9][^=:\s]*)\s*[=:]\s*(\d+)\s*$/.exec(item) ?? [];
    if (!host) throw new InputError(`--hosts: ${quote(item)} is not host=count, like h1=2`);
    if (vmsByHost.has(host)) throw new InputError(`--hosts: ${quote(host)} appears twice`);
    vmsByHost.set(host, Number(count));
  }
  return Object.fromEntries(vmsByHost);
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

const countOf = (text: string | undefined) =>
  text !== undefined && /^\d+$/.test(text) ? Number(text) : text?.toLowerCase();

/** "none" is left for the schema to take or refuse. */
const unlessNone = <T, R>(given: T | undefined, parse: (given: T) => R) =>
  given === undefined ? undefined : isNone(String(given)) ? 'none' : parse(given);

/** --hosts says how many VMs there are, so --vms may be left out beside it. */
function sizeOf(flags: SizeFlags) {
  const { description, guarantee, inbound, outside, limit, survivability, faultDomain } = flags;
  const vmsByHost = unlessNone(flags.hosts, parseVmsByHost);
  const vmsOnHosts =
    typeof vmsByHost === 'object' ? Object.values(vmsByHost).reduce((sum, count) => sum + count, 0) : undefined;
  return {
    aliases: unlessNone(flags.aliases, splitList),
    description,
    vms: countOf(flags.vms) ?? vmsOnHosts,
    maxVms: countOf(flags.maxVms),
    guarantee,
    inbound,
    outside,
    limit,
    survivability,
    faultDomain,
    hosts: vmsByHost,
    vmGuarantees: unlessNone(flags.vm, parseNamedVms),
  };
}

const keyOf = (flags: SizeFlags) =>
  validate(idempotencyKeyField.optional(), flags.idempotencyKey, () => '--idempotency-key');

async function addFile(file: string, flags: SizeFlags): Promise<void> {
  const { sendFile } = await import('./apply.js');
  const result = await sendFile(
    file,
    (tenants) => clientOf(flags).addAll(tenants, keyOf(flags)),
    'no tenant was added',
  );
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
  const change = parseFlags(resizeSchema, { ...sizeOf(flags), ...(flags.description === '' && { description: null }) });
  print(flags, await clientOf(flags).resize(name, change), describeTenant);
}

export async function rename(name: string, newName: string, flags: ApiFlags): Promise<void> {
  print(flags, await clientOf(flags).rename(name, validate(nameField, newName)), describeTenant);
}

export async function room(name: string, flags: ApiFlags & { hosts?: string; vms?: string }): Promise<void> {
  const { hosts, vms } = parseFlags(roomQuery, flags);
  const answer = await clientOf(flags).room(name, { hosts: hosts === undefined ? undefined : splitList(hosts), vms });
  print(flags, answer, ({ hosts, refused }) =>
    table(
      ['HOST', 'ROOM'],
      [...hosts.map((host) => [host, 'yes']), ...refused.map(({ host, reason }) => [host, `no: it ${reason}`])],
    ),
  );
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
