/** Which kind of sender each of the kernel's VMs is. */
import { OUTSIDE } from '../../protocol/fifo.js';
import type { HostState } from '../../protocol/messages.js';
import type { Installed, VmSettings } from '../datapath/datapath.js';
import { BEST_EFFORT } from '../datapath/steering.js';
import { BestEffortSender } from '../fifo/best-effort-sender.js';
import { ownersOf } from '../steering/names.js';
import { ownGuaranteeOf } from '../vm-guarantees.js';
import type { LaneKeeper } from './lane-keeper.js';
import { OutsideSender } from './outside-sender.js';
import { Sender } from './sender.js';
import { hoseTermsOf, unaskedBpsOf, type HoseTerms } from './terms.js';

export interface Role {
  kind: 'hose' | 'outside' | 'best-effort';
  terms: HoseTerms;
  make: () => LaneKeeper;
}

/** By ifindex. A VM that has none never has lanes. */
export function rolesOf(
  state: HostState,
  { vms }: Installed,
  speedBps: number,
  vmNames: ReadonlyMap<string, string>,
): Map<number, Role> {
  const placed = new Map(state.tenants.map((tenant) => [tenant.name, tenant]));
  const ownerOf = ownersOf(state);

  function roleOf(vm: VmSettings): Role | undefined {
    const tenant = placed.get(ownerOf(vm.tenant));
    const outside = tenant?.name === vm.tenant ? undefined : tenant?.outside;
    const outsideBps = outside && (vm.guaranteeBps ?? outside.guaranteeBps);
    if (state.fifo && (vm.tenant === BEST_EFFORT || outside?.tagged === false)) {
      const terms = plainTermsOf(BEST_EFFORT, outsideBps ?? unaskedBpsOf(state), speedBps, state.fifo.peers);
      terms.crossesFifo = true;
      return { kind: 'best-effort', terms, make: () => new BestEffortSender(terms) };
    }
    if (!tenant?.limited || outside?.tagged === false) return undefined;
    if (tenant.peers && !outside) {
      const terms = hoseTermsOf(state, speedBps, tenant, ownGuaranteeOf(state, vmNames, vm));
      return { kind: 'hose', terms, make: () => new Sender(terms) };
    }
    const { name, excessDscp, crossesFifo, inbound } = tenant;
    if (!(outside ?? inbound) || !(excessDscp ?? crossesFifo)) return undefined;
    const bps = outsideBps ?? vm.guaranteeBps ?? tenant.guaranteeBps;
    const terms = { ...plainTermsOf(name, bps, speedBps, []), excessDscp, crossesFifo };
    return { kind: 'outside', terms, make: () => new OutsideSender(terms, outside ? OUTSIDE : vm.label) };
  }

  return new Map(vms.flatMap((vm) => [roleOf(vm)].flatMap((role) => (role ? [[vm.ifindex, role] as const] : []))));
}

function plainTermsOf(tenant: string, bps: number, speedBps: number, hosts: string[]): HoseTerms {
  return {
    tenant,
    outBps: bps,
    inBps: bps,
    safeBps: bps,
    quietBps: bps / 4,
    strayDscp: 0,
    speedBps,
    mayBorrow: true,
    ceiling: undefined,
    hosts,
  };
}
