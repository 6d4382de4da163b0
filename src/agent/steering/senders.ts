/** The classes of sender that a host's state describes. Each is a tenant of the kernel's. */
import { MIN_RATE_BPS } from '../../model/rate.js';
import { scaleAllowance, type HostState, type PlacedTenant } from '../../protocol/messages.js';
import type { TenantSettings } from '../datapath/datapath.js';
import { BEST_EFFORT_ID, idOf } from '../datapath/rates.js';
import { outsideNameOf } from './names.js';

/** About 60 ARP frames a second. */
const LEAST_UNTAGGED_BPS = 32_000;
/** A VM that sends this part of its guarantee has a use for a queue of its own. */
const BUSY_SHARE = 0.9;

type Covers = PlacedTenant['covers'];

export type SenderClass = { owner: string; settings: TenantSettings } & (
  | /** What a tenant's VMs send to each other. Until its hosts have said where those are, that is all that they send. */
    { kind: 'vms'; covers: Covers }
    /** What they send to the outside. Unless it `isTagged`, no gateway is on the tenant's tree, and it may go anywhere. */
  | { kind: 'outside'; isTagged: boolean }
  /** On a gateway: what comes in to a tenant's VMs. */
  | { kind: 'inbound'; hosts: NonNullable<PlacedTenant['inbound']> }
  | { kind: 'service'; covers: Covers; match: NonNullable<PlacedTenant['service']>; precedence: number }
);

/** Best effort needs a rate only where a switch's weights cannot give it its share. */
export function bestEffortTermsOf({ rates, unreservedDscp }: HostState) {
  return {
    dscp: unreservedDscp,
    excessDscp: unreservedDscp,
    claimId: BEST_EFFORT_ID,
    limited: rates?.holdsBestEffort === true,
    quietBps: 0,
  };
}

/** A tenant that has no queue to hope for never wakes the agent. */
function quietBpsOf({ onDemand }: HostState, { limited, isPromotable }: PlacedTenant, guaranteesBps: number[]): number {
  const leastBps = Math.min(...guaranteesBps);
  return onDemand && limited && isPromotable ? Math.max(MIN_RATE_BPS, Math.floor(BUSY_SHARE * leastBps)) : 0;
}

/** A tenant's allowance is divided as its reservation on this host is. `partBps` is that of one class. */
function expressOf({ express, covers, inbound, reservationBps, outside }: PlacedTenant, partBps: number) {
  // Until its tag is kept on its tree, a packet could go express over links that have made no room for it.
  if (!express || !(covers ?? inbound)) return undefined;
  const part = outside?.tagged ? scaleAllowance(express, partBps / (reservationBps + outside.reservationBps)) : express;
  return part && { express: part };
}

function settingsOf(state: HostState, tenant: PlacedTenant): TenantSettings {
  const { name, dscp, reservationBps, guaranteeBps, limited, namedVms = [], outside } = tenant;
  const { systemBps, speedBps } = state.uplink;
  const allReservedBps = reservationBps + (outside?.reservationBps ?? 0);
  return {
    name,
    dscp,
    // With best effort in a class of its own, this one may carry nothing but ARP.
    reservationBps: Math.max(state.steering && !reservationBps ? LEAST_UNTAGGED_BPS : MIN_RATE_BPS, reservationBps),
    guaranteeBps,
    // Frames that no DSCP can steer ride in the system queue. All tenants together get half of it.
    untaggedBps: Math.max(LEAST_UNTAGGED_BPS, Math.floor((allReservedBps * (systemBps / speedBps)) / 2)),
    claimId: idOf(name),
    limited,
    ...(state.probing !== 'off' && { excessDscp: tenant.excessDscp ?? state.unreservedDscp }),
    quietBps: quietBpsOf(state, tenant, [guaranteeBps, ...namedVms.map((vm) => vm.guaranteeBps)]),
    ...expressOf(tenant, reservationBps),
  };
}

/** A VM whose tenant has no reservation here, or is gone, has only best effort. It never counts as the host. */
export function unplacedSettingsOf(state: HostState, name: string): TenantSettings {
  return settingsOf(state, {
    name,
    vms: 0,
    dscp: state.unreservedDscp,
    reservationBps: 0,
    guaranteeBps: MIN_RATE_BPS,
    limited: false,
  });
}

function classesOfTenant(state: HostState, tenant: PlacedTenant): SenderClass[] {
  const { name: owner, service: match, precedence = 0, inbound: hosts, covers, outside, namedVms = [] } = tenant;
  const settings = settingsOf(state, tenant);
  if (hosts) return [{ kind: 'inbound', owner, settings, hosts }];
  if (match) return [{ kind: 'service', owner, settings, covers, match, precedence }];
  const vms: SenderClass = { kind: 'vms', owner, settings, covers };
  if (!outside || !covers || !state.steering) return [vms];

  const { guaranteeBps, reservationBps, tagged: isTagged } = outside;
  const { dscp, excessDscp, claimId, limited, untaggedBps } = settings;
  const quietBps = quietBpsOf(state, tenant, [guaranteeBps, ...namedVms.flatMap((vm) => vm.outsideBps ?? [])]);
  const terms = isTagged
    ? { dscp, claimId, limited, quietBps, ...(excessDscp && { excessDscp }), ...expressOf(tenant, reservationBps) }
    : bestEffortTermsOf(state);
  const name = outsideNameOf(owner);
  return [
    vms,
    { kind: 'outside', owner, isTagged, settings: { name, guaranteeBps, reservationBps, untaggedBps, ...terms } },
  ];
}

const decoded = new WeakMap<HostState, Map<string, SenderClass>>();

/** By their names in the kernel. */
export function sendersOf(state: HostState): ReadonlyMap<string, SenderClass> {
  const classes =
    decoded.get(state) ??
    new Map(
      state.tenants.flatMap((tenant) => classesOfTenant(state, tenant)).map((each) => [each.settings.name, each]),
    );
  decoded.set(state, classes);
  return classes;
}
