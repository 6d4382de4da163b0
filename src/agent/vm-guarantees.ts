/** VMs that have guarantees of their own. The allocator names them, and an attachment says which interface is which. */
import { quote, Refusal } from '../model/errors.js';
import type { HostState } from '../protocol/messages.js';
import type { VmSettings } from './datapath/datapath.js';
import { vmIdOf, type Details, type Memory } from './memory.js';

const namedVmsOf = (state: HostState | undefined, tenant: string) =>
  state?.tenants.find(({ name }) => name === tenant)?.namedVms ?? [];

/** From an interface to what the allocator calls its VM. Under `vms: auto` that is its id. */
export function vmNamesOf(memory: Memory): Memory['vmNames'] {
  const following = new Set(memory.state?.following);
  const followed = [...memory.attachments].filter(([, tenant]) => following.has(tenant));
  return new Map([...memory.vmNames, ...followed.map(([label]) => [label, vmIdOf(memory, label)] as const)]);
}

/** Undefined for a VM with its tenant's usual guarantee, as one is once its name is gone from this host. */
export function ownGuaranteeOf(state: HostState, vmNames: Memory['vmNames'], { tenant, label }: VmSettings) {
  const vm = vmNames.get(label);
  return vm === undefined ? undefined : namedVmsOf(state, tenant).find(({ name }) => name === vm);
}

/** Refuses a name that the tenant does not have here, or that another interface has: it was reserved for once. */
export function withAttachment(
  memory: Memory,
  name: string,
  tenant: string,
  vm: string | undefined,
  addresses?: string[],
  macs?: string[],
) {
  const details = new Map(
    [...(memory.details ?? [])].filter(([other]) => other !== name && memory.attachments.has(other)),
  );
  const declared: Details = { ...(addresses?.length && { addresses }), ...(macs?.length && { macs }) };
  if (declared.addresses ?? declared.macs) details.set(name, declared);
  const attachments = new Map(memory.attachments).set(name, tenant);
  const vmNames = new Map([...memory.vmNames].filter(([other]) => other !== name && attachments.has(other)));
  if (vm === undefined) return { attachments, vmNames, details };
  if (!namedVmsOf(memory.state, tenant).some((named) => named.name === vm)) {
    throw new Refusal(`tenant "${tenant}" has no VM called ${quote(vm)} on this host`);
  }
  const [taken] = [...vmNames].find(([other, its]) => its === vm && attachments.get(other) === tenant) ?? [];
  if (taken) throw new Refusal(`${taken} is already attached as ${quote(vm)}; detach it first`);
  return { attachments, vmNames: vmNames.set(name, vm), details };
}
