/** What keeps a guest that is attached from having its tenant's guarantee. */
import type { HostState } from '../../protocol/messages.js';
import type { Problem } from '../../protocol/problems/problem.js';
import type { VmSettings } from '../datapath/datapath.js';
import type { Unenforceable } from '../sources/unenforceable.js';
import type { ChangedMacs } from '../steering/locator.js';
import type { Segments } from './segments.js';

/** A pool or a project that is no tenant has been promised nothing. */
const isTenant = (state: HostState | undefined, tenant: string) =>
  state?.tenants.some(({ name }) => name === tenant) === true || state?.following?.includes(tenant) === true;

export function offUplink(state: HostState | undefined, vms: VmSettings[], { detours }: Segments): Unenforceable[] {
  return vms.flatMap(({ ifindex, label, tenant }) => {
    const reason = detours.get(ifindex);
    return reason && isTenant(state, tenant) ? { interface: label, tenant, reason, code: 'off-uplink' } : [];
  });
}

/** Other hosts tag only what is sent to a declared MAC. Beyond a router or a tunnel, they go by IP addresses instead. */
export function problemsOfMacs(state: HostState | undefined, changed: ChangedMacs[], { bridged }: Segments): Problem[] {
  return changed
    .filter(({ ifindex, tenant }) => bridged.has(ifindex) && isTenant(state, tenant))
    .map(({ label, tenant, macs }) => ({
      code: 'undeclared-mac',
      tenant,
      message: `${label} of tenant "${tenant}" sends from ${macs.join(' and ')}, which is not declared for it, so what is sent there is best effort`,
    }));
}
