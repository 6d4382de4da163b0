import { rackOf, type Host, type Switch } from '../model/fabric.js';
import { peakBpsOf, vmHose, type Hose } from '../model/hose.js';
import { vmsPerDomain, type Tenant, type TenantSpec } from '../model/tenant.js';
import type { Ledger } from './ledger.js';

/** VMs of one guarantee that are to be given hosts, and the limits on where. */
export interface Requirements {
  spec: TenantSpec;
  vms: number;
  hose: Hose;
  peakBps: number;
  /** VMs that stay where they are. */
  least: ReadonlyMap<Host, number>;
  most: (host: Host) => number;
  mostInRack: (rack: Switch) => number;
  /** What the tenant has now. The ledger does not hold it. */
  before: Tenant | undefined;
}

const NOWHERE = new Map<Host, number>();

/** A tenant that is resized keeps its VMs where they are: it only gains some, or only loses some. */
export function requirementsOf(ledger: Ledger, spec: TenantSpec, before?: Tenant): Requirements {
  const now = before?.hosts ?? NOWHERE;
  const shrinks = before !== undefined && spec.vms < before.spec.vms;
  const perDomain = vmsPerDomain(spec);
  const room = (host: Host) => (shrinks || !ledger.takesVms(host) ? (now.get(host) ?? 0) : ledger.freeSlots(host));
  return {
    spec,
    vms: spec.vms,
    hose: vmHose(spec),
    peakBps: peakBpsOf(spec),
    least: shrinks ? NOWHERE : now,
    most: (host) => Math.min(perDomain, room(host)),
    mostInRack: () => (spec.faultDomain === 'rack' ? perDomain : Infinity),
    before,
  };
}

/** For VMs that leave their hosts for any others. If they `linger` they are on both, and survivability counts one. */
export function leavingDemand(
  ledger: Ledger,
  before: Tenant,
  leaving: Map<Host, number>,
  linger: boolean,
): Requirements {
  const requirements = requirementsOf(ledger, before.spec, before);
  const least = new Map(before.hosts);
  for (const [host, vms] of linger ? [] : leaving) {
    const staying = (least.get(host) ?? 0) - vms;
    if (staying) least.set(host, staying);
    else least.delete(host);
  }
  const lingering = linger ? [...leaving] : [];
  const copies = (rack?: Switch) =>
    lingering.reduce((sum, [host, vms]) => sum + (!rack || rackOf(host) === rack ? vms : 0), 0);
  return {
    ...requirements,
    vms: requirements.vms + copies(),
    least,
    most: (host) => (leaving.has(host) ? (least.get(host) ?? 0) : requirements.most(host)),
    mostInRack: (rack) => requirements.mostInRack(rack) + copies(rack),
  };
}
