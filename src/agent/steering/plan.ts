/**
 * agent/steering/ tells the kernel which addresses each reservation covers.
 *
 * From the allocator's state to the virtual VMs, addresses and policy that tell the kinds of traffic apart.
 */
import { isMac } from '../../model/addresses.js';
import { bestEffortBpsOf, LEAST_OF_SYSTEM_SHARE } from '../../model/best-effort.js';
import { MAX_RATE_BPS, MIN_RATE_BPS } from '../../model/rate.js';
import { rulesOf } from '../../model/service.js';
import type { HostState, PlacedTenant } from '../../protocol/messages.js';
import type { TenantSettings, VmSettings } from '../datapath/datapath.js';
import {
  BEST_EFFORT,
  FIRST_VIRTUAL,
  isVirtual,
  Role,
  Scope,
  type AddressEntry,
  type HostPolicy,
  type Steering,
} from '../datapath/steering.js';
import { bestEffortTermsOf, sendersOf } from './senders.js';
import { HOST_BULK, outsideNameOf, UNIDENTIFIED } from './names.js';
import type { Surroundings } from './surroundings.js';

/** A flow is sparse under this part of the system share: 2.5 Mbit/s on a link of 1 Gbit/s. */
const SPARSE_SHARE = 1 / 20;
/** Enough for the hosts' own feedback on the slowest link. */
const LEAST_SPARSE_BPS = 256_000;

/** Addresses that have one role in one scope. */
export interface AddressGroup {
  scope: number;
  role: number;
  addresses: string[];
}

export interface SteeringPlan {
  tenants: TenantSettings[];
  virtuals: VmSettings[];
  /** By a real VM's ifindex. */
  steerings: Map<number, Steering>;
  addresses: AddressGroup[];
  policy: HostPolicy | undefined;
}

export const NO_STEERING: SteeringPlan = {
  tenants: [],
  virtuals: [],
  steerings: new Map(),
  addresses: [],
  policy: undefined,
};

export interface SteeringInput {
  state: HostState;
  /** Of the uplink as it really is. */
  speedBps: number;
  vms: (VmSettings & { learnsIps: boolean; isUncovered?: boolean; outsideBps?: number | undefined })[];
  /** The kernel's tenants for those of `state` and `vms`. */
  tenants: TenantSettings[];
  installed: VmSettings[];
  surroundings: Surroundings;
}

/** A later group overrules an earlier one. */
export function entriesOf(groups: AddressGroup[]): AddressEntry[] {
  return groups.flatMap(({ scope, role, addresses }) => addresses.map((address) => ({ scope, address, role })));
}

/** A virtual VM keeps its number, and a new one gets a number that no packet in flight can have. */
class Virtuals {
  readonly wanted = new Map<string, VmSettings>();
  readonly #installed: Map<string, number>;
  #next: number;

  constructor(installed: VmSettings[]) {
    const virtuals = installed.filter(({ ifindex }) => isVirtual(ifindex));
    this.#installed = new Map(virtuals.map(({ tenant, label, ifindex }) => [`${tenant} ${label}`, ifindex]));
    this.#next = 1 + Math.max(FIRST_VIRTUAL, ...this.#installed.values());
  }

  want(tenant: string, label: string, guaranteeBps?: number): number {
    const key = `${tenant} ${label}`;
    const ifindex = this.wanted.get(key)?.ifindex ?? this.#installed.get(key) ?? this.#next++;
    this.wanted.set(key, { ifindex, tenant, label, guaranteeBps });
    return ifindex;
  }
}

/** Best effort's weight gives it what it is owed while all tenants are busy. They share the rest, as in a switch. */
function bestEffortTenantOf({ state, speedBps, tenants }: SteeringInput): TenantSettings {
  const systemBps = Math.min(speedBps, state.uplink.systemBps);
  const reservedBps = tenants.reduce((sum, { reservationBps }) => sum + reservationBps, 0);
  const owedBps = Math.max(bestEffortBpsOf({ speedBps, systemBps, reservedBps }), LEAST_OF_SYSTEM_SHARE * systemBps);
  const weightBps = Math.ceil((owedBps * (reservedBps + systemBps)) / (speedBps - owedBps));
  return {
    name: BEST_EFFORT,
    ...bestEffortTermsOf(state),
    reservationBps: Math.min(MAX_RATE_BPS, Math.max(MIN_RATE_BPS, weightBps)),
    guaranteeBps: Math.max(MIN_RATE_BPS, Math.floor(systemBps / 2)),
    untaggedBps: Math.max(LEAST_SPARSE_BPS, Math.floor(systemBps / 4)),
  };
}

export function planSteering(input: SteeringInput): SteeringPlan {
  const { state, vms, surroundings } = input;
  if (!state.steering) return NO_STEERING;
  const { controlDscp, keptDscps, isGateway, gatewayMacs, routes } = state.steering;
  const hostIps = new Map(Object.entries(state.steering.hostIps));
  const virtuals = new Virtuals(input.installed);
  const senders = sendersOf(state);
  const inHostScope = (role: number, addresses: string[]): AddressGroup => ({ scope: Scope.host, role, addresses });
  const addresses = [
    inHostScope(Role.routerMac, surroundings.routerMacs),
    inHostScope(Role.gatewayMac, gatewayMacs),
    inHostScope(Role.localMac, surroundings.localMacs),
    inHostScope(Role.ownMac, surroundings.macs),
  ];
  // A tenant's scope has the number of a virtual VM that is its alone.
  const scopes = new Map<number, PlacedTenant['covers']>();

  const steerings = new Map<number, Steering>();
  for (const { ifindex, tenant: name, label, learnsIps, isUncovered, outsideBps } of vms) {
    if (isUncovered) {
      const bestEffort = virtuals.want(BEST_EFFORT, name);
      steerings.set(ifindex, { scope: Scope.empty, bestEffort, outside: 0, allOutside: false, learnsIps });
      continue;
    }
    const inside = senders.get(name);
    const outward = senders.get(outsideNameOf(name));
    const covers = inside && 'covers' in inside ? inside.covers : undefined;
    if (inside && !covers) continue;
    const bestEffort = virtuals.want(BEST_EFFORT, name);
    const outside = outward ? virtuals.want(outward.settings.name, label, outsideBps) : 0;
    const allOutside = outward?.kind === 'outside' && !outward.isTagged;
    scopes.set(bestEffort, covers);
    steerings.set(ifindex, { scope: bestEffort, bestEffort, outside, allOutside, learnsIps });
  }

  const services = [...senders.values()].filter((sender) => sender.kind === 'service');
  services.sort((a, b) => a.precedence - b.precedence);
  const rules = services.flatMap(({ owner, match, covers }) => {
    const ifindex = virtuals.want(owner, owner);
    scopes.set(ifindex, covers);
    return rulesOf(match).map((rule) => ({ ...rule, ifindex, scope: ifindex }));
  });
  for (const [scope, covers] of scopes) {
    const ofVms = Object.values(covers?.vms ?? {}).flat();
    addresses.push(
      { scope, role: Role.vmMac, addresses: ofVms.filter(isMac) },
      { scope, role: Role.vmIp, addresses: ofVms.filter((address) => !isMac(address)) },
      { scope, role: Role.hostIp, addresses: covers?.hosts.flatMap((host) => hostIps.get(host) ?? []) ?? [] },
    );
  }
  for (const sender of senders.values()) {
    for (const { host, guaranteeBps, addresses: destinations } of sender.kind === 'inbound' ? sender.hosts : []) {
      const ifindex = virtuals.want(sender.owner, host, guaranteeBps);
      addresses.push({ scope: Scope.inbound, role: ifindex, addresses: destinations });
    }
  }

  const policy = {
    keptDscps,
    controlDscp,
    bestEffortDscp: state.unreservedDscp,
    // VMs' control frames and small flows have the other half.
    controlBps: Math.max(LEAST_SPARSE_BPS, Math.floor(state.uplink.systemBps / 2)),
    sparseBps: Math.max(LEAST_SPARSE_BPS, Math.floor(SPARSE_SHARE * state.uplink.systemBps)),
    hostBulk: virtuals.want(BEST_EFFORT, HOST_BULK),
    unidentified: virtuals.want(BEST_EFFORT, UNIDENTIFIED),
    isGateway,
    rules,
    routes,
  };
  return {
    tenants: [bestEffortTenantOf(input)],
    virtuals: [...virtuals.wanted.values()],
    steerings,
    addresses,
    policy,
  };
}
