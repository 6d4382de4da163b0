import { MIN_RATE_BPS } from '../../model/rate.js';
import type { HostState, PlacedTenant } from '../../protocol/messages.js';

type OwnGuarantee = NonNullable<PlacedTenant['namedVms']>[number];

/** What guarantee partitioning knows of one shared VM. */
export interface HoseTerms {
  tenant: string;
  outBps: number;
  inBps: number;
  /** What all the tenant's other VMs can send to one of them without asking. */
  safeBps: number;
  quietBps: number;
  strayDscp: number;
  /** Of all the host's links together. */
  speedBps: number;
  mayBorrow: boolean;
  ceiling: number | undefined;
  /** The tenant's other hosts. */
  hosts: string[];
  /** Switches on its way serve this DSCP last, or have one queue for all. */
  excessDscp?: number | undefined;
  crossesFifo?: boolean | undefined;
}

const safeShare = ({
  guaranteeBps,
  inboundBps = guaranteeBps,
  leastInboundBps = inboundBps,
  totalVms = 2,
}: PlacedTenant) => Math.min(guaranteeBps, leastInboundBps / Math.max(1, totalVms - 1));

/** Outside traffic has no pairs to manage, so it wakes the agent only to say that it is held back. */
export const nearlyAllOf = (guaranteeBps: number) => Math.max(MIN_RATE_BPS, Math.floor(0.9 * guaranteeBps));

/** Beside a fifo switch: the best effort that a VM may send without its agent looking into where it goes. Four hosts' worth fits any port. */
export function unaskedBpsOf({ uplink, fifo }: HostState): number {
  const senders = Math.max(2, Math.min(4, fifo?.peers.length ?? 0));
  return Math.max(MIN_RATE_BPS, Math.floor(uplink.speedBps / 10 / senders));
}

/** Under this, a VM is no danger to anyone, and costs its agent nothing. 0 if the allocator names no peers. */
export function quietBpsOf(tenant: PlacedTenant): number {
  if (tenant.inbound) return nearlyAllOf(tenant.guaranteeBps);
  return tenant.peers ? Math.max(MIN_RATE_BPS, Math.floor(safeShare(tenant) / 8)) : 0;
}

export function hoseTermsOf(
  { unreservedDscp, probing }: HostState,
  speedBps: number,
  tenant: PlacedTenant,
  own?: OwnGuarantee,
): HoseTerms {
  const { name, guaranteeBps, inboundBps = guaranteeBps, peers = [] } = { ...tenant, ...own, name: tenant.name };
  return {
    tenant: name,
    outBps: guaranteeBps,
    inBps: inboundBps,
    // A handshake must get through, however many VMs there are.
    safeBps: Math.max(Math.min(guaranteeBps, safeShare(tenant)), guaranteeBps / 64),
    quietBps: quietBpsOf(tenant),
    strayDscp: unreservedDscp,
    speedBps,
    mayBorrow: probing !== 'off',
    ceiling: tenant.ceiling,
    hosts: peers,
    excessDscp: tenant.excessDscp,
    crossesFifo: tenant.crossesFifo,
  };
}
