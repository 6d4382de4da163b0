/** VMs that have guarantees of their own. The allocator names them, and an attachment says which interface is which. */
import { quote, Refusal } from '../model/errors.js';
import type { HostState } from '../protocol/messages.js';
import type { VmSettings } from './datapath/datapath.js';
import { vmIdOf, type Attachment, type Attachments, type Memory } from './memory.js';

const namedVmsOf = (state: HostState | undefined, tenant: string) =>
  state?.tenants.find(({ name }) => name === tenant)?.namedVms ?? [];

/**
 * Undefined for a VM with its tenant's usual guarantee, which a VM has once its name is gone from this host. Under
 * `vms: auto`, the allocator calls a VM by its id.
 */
export function ownGuaranteeOf({ state, attachments }: Memory, { tenant, label }: VmSettings) {
  const vm = state?.following?.includes(tenant) ? vmIdOf(attachments, label) : attachments.get(label)?.vm;
  return vm === undefined ? undefined : namedVmsOf(state, tenant).find(({ name }) => name === vm);
}

/** Refuses a VM's name that the tenant does not have here, or that another interface has: it was reserved for once. */
export function withAttachment({ state, attachments }: Memory, name: string, attachment: Attachment): Attachments {
  const { tenant, vm, addresses, macs } = attachment;
  if (vm !== undefined) {
    if (!namedVmsOf(state, tenant).some((named) => named.name === vm))
      throw new Refusal(`tenant "${tenant}" has no VM called ${quote(vm)} on this host`);
    for (const [other, its] of attachments)
      if (other !== name && its.vm === vm && its.tenant === tenant)
        throw new Refusal(`${other} is already attached as ${quote(vm)}; detach it first`);
  }
  const declared = { ...(addresses?.length && { addresses }), ...(macs?.length && { macs }) };
  return new Map(attachments).set(name, { tenant, vm, ...declared });
}
