/** From the allocator's state and the attachments to what the kernel should have. */
import { MIN_RATE_BPS } from '../model/rate.js';
import type { HostState } from '../protocol/messages.js';
import type { TenantSettings, VmSettings } from './datapath/datapath.js';
import type { NetworkInterface } from './datapath/netlink/route.js';
import { quietBpsOf } from './hose/terms.js';

/** About 60 ARP frames a second. */
const LEAST_UNTAGGED_BPS = 32_000;

/** An attachment goes by name, so it covers an interface that is made again. It also stays with one that is renamed. */
export function desiredVms(
  attachments: ReadonlyMap<string, string>,
  interfaces: NetworkInterface[],
  installed: VmSettings[],
): VmSettings[] {
  const labels = new Map(installed.map(({ ifindex, label }) => [ifindex, label]));
  return interfaces.flatMap(({ ifindex, name }) => {
    const label = attachments.has(name) ? name : (labels.get(ifindex) ?? '');
    const tenant = attachments.get(label);
    return tenant ? [{ ifindex, tenant, label }] : [];
  });
}

/** A VM whose tenant has no reservation here, or is gone, has only best effort. It never counts as the host. */
export function desiredTenants(state: HostState, vms: VmSettings[]): TenantSettings[] {
  const placed = new Map(state.tenants.map((tenant) => [tenant.name, tenant]));
  const { systemBps, speedBps } = state.uplink;
  return [...new Set([...placed.keys(), ...vms.map(({ tenant }) => tenant)])].map((name) => {
    const tenant = placed.get(name);
    const {
      dscp = state.unreservedDscp,
      reservationBps = 0,
      guaranteeBps = MIN_RATE_BPS,
      limited = false,
    } = tenant ?? {};
    const allReservedBps = reservationBps + (tenant?.outside?.reservationBps ?? 0);
    return {
      name,
      dscp,
      // With best effort in a class of its own, this one may carry nothing but ARP.
      reservationBps: Math.max(state.steering && !reservationBps ? LEAST_UNTAGGED_BPS : MIN_RATE_BPS, reservationBps),
      guaranteeBps,
      // Frames that no DSCP can steer ride in the system queue. All tenants together get half of it.
      untaggedBps: Math.max(LEAST_UNTAGGED_BPS, Math.floor((allReservedBps * (systemBps / speedBps)) / 2)),
      limited,
      ...(state.probing !== 'off' && { excessDscp: tenant?.excessDscp ?? state.unreservedDscp }),
      quietBps: tenant ? quietBpsOf(tenant) : 0,
      // Until its tag is kept on its tree, a packet could go express over links that have made no room for it.
      ...(tenant?.express && tenant.covers && { express: tenant.express }),
    };
  });
}
