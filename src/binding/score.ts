import type { Fabric, Host } from '../model/fabric.js';
import { ownGuaranteesOf, reservedOn, vmHose, wholeOutsideBpsOf, type Hose } from '../model/hose.js';
import type { Tenant, TenantSpec } from '../model/tenant.js';

export interface Usage {
  txBps: number;
  rxBps: number;
}

/** The paper's U is continuous. Steps keep a stray ARP, or noise around 100%, from moving queues. */
const USAGE_STEPS = 20;

/** Equation 1: how much of its reservation the tenant uses on its busiest host, in either direction, up to 1. */
export function usageFactor(fabric: Fabric, tenant: Tenant, usageOn: (host: Host) => Usage | undefined): number {
  let most = 0;
  for (const host of tenant.hosts.keys()) {
    const usage = usageOn(host);
    const reserved = usage && reservedOn(fabric, tenant, host);
    if (usage && reserved?.outBps) most = Math.max(most, usage.txBps / reserved.outBps, usage.rxBps / reserved.inBps);
  }
  return Math.round(Math.min(most, 1) * USAGE_STEPS) / USAGE_STEPS;
}

/** Every round asks for every tenant's. A tenant that changes has a new spec. */
const payments = new WeakMap<TenantSpec, number>();

/** The payment factor N·B, where B is the mean over VMs and directions, with `outside`. */
function paymentOf(spec: TenantSpec): number {
  const known = payments.get(spec);
  if (known !== undefined) return known;
  const paid = ({ outBps, inBps }: Hose) => (outBps + inBps) / 2;
  const usual = paid(vmHose(spec));
  let payment = spec.vms * usual + wholeOutsideBpsOf(spec);
  for (const own of ownGuaranteesOf(spec)) payment += paid(vmHose(spec, own)) - usual;
  payments.set(spec, payment);
  return payment;
}

/** Equation 2, with k = 1: the payment factor times the usage factor. */
export const score = ({ spec }: Tenant, usage: number): number => paymentOf(spec) * usage;
