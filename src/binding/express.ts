/**
 * Express traffic: tenants' small flows, which ride in the switches' system queue and so pass their own bulk flows.
 *
 * No receiver is asked, so a port must have room for every VM behind it to send its whole allowance at once. That room is
 * the VMs' half of the system share, and a part of what neither tenants nor best effort are owed.
 */
import { isGateway, nodesOf, type Fabric, type Link, type Port } from '../model/fabric.js';
import { reservedAt } from '../model/hose.js';
import { bytesIn } from '../model/htb.js';
import type { Tenant } from '../model/tenant.js';

const DEFAULT_SHARE = 0.25;
/** While it goes unused, best effort and the tenants divide this between them. More would shift their shares too far. */
const PART_OF_SPARE = 1 / 3;
/** All bursts towards one port together are this long at its room, and fit a queue of a small switch. */
const BURST_MS = 200;
const MOST_BURST_BYTES = 1 << 20;

/** An agent on a gateway sends for the tenant as one more VM would. A changed tenant is a new object. */
const gatewayCounts = new WeakMap<Tenant, number>();
function gatewayCountOf(tenant: Tenant): number {
  if (!tenant.spec.outside) return 0;
  const count = gatewayCounts.get(tenant) ?? nodesOf(tenant.links.keys()).filter(isGateway).length;
  gatewayCounts.set(tenant, count);
  return count;
}

/** The most that one of its VMs, or one host of a service, may send express. */
export function mostExpressBpsOf({ spec }: Fabric, tenant: Tenant): number {
  const { guarantee, outside = 0 } = tenant.spec;
  const reservedBps = (tenant.hosts.size > 1 ? guarantee : 0) + (gatewayCountOf(tenant) ? outside : 0);
  return (spec.expressShare ?? DEFAULT_SHARE) * reservedBps;
}

/** The most VMs that can send through the port. Where all are alike, its reservation tells how many are on one side. */
export function sendersAt(tenant: Tenant, port: Port): number {
  const { vms, guarantee, inbound, outside, vmGuarantees, interfaces } = tenant.spec;
  const all = (tenant.moves ?? []).reduce((sum, move) => sum + move.vms, vms + gatewayCountOf(tenant));
  const areAlike = (inbound ?? outside ?? vmGuarantees ?? interfaces) === undefined;
  return Math.max(1, all - Math.max(1, areAlike ? Math.floor(reservedAt(tenant, port) / guarantee) : 1));
}

export const leastRoomBpsOf = ({ systemBps }: Link) => systemBps / 2;

/**
 * What the system queue should have besides the system share, in whole percents of the link so that weights stay plain.
 * It is for tenants with many senders, whose part would otherwise be spread too thin.
 */
export function furtherRoomBpsAt(fabric: Fabric, port: Port, tenants: Tenant[], spareBps: number): number {
  const wantedBps = tenants.reduce(
    (sum, each) => sum + mostExpressBpsOf(fabric, each) * (sendersAt(each, port) - 1),
    0,
  );
  const percentBps = Math.floor(port.link.speedBps / 100);
  return percentBps * Math.max(0, Math.floor(Math.min(wantedBps, PART_OF_SPARE * spareBps) / percentBps));
}

export const burstBytesAt = (roomBps: number) => Math.min(MOST_BURST_BYTES, bytesIn(roomBps, BURST_MS));
