/** The paper's Algorithm 1: take the lowest layer that has a tree with room, and elect one of its trees. */
import { Refusal } from '../model/errors.js';
import { nameOf, type Host } from '../model/fabric.js';
import { formatRate } from '../model/rate.js';
import { vmsPerHost, type Tenant, type TenantSpec } from '../model/tenant.js';
import { Allocation, type Bounds } from './allocation.js';
import type { Ledger } from './ledger.js';
import { treesByLayer, type Tree } from './trees.js';

/** Allocation takes time in the square of this. */
export const MAX_TENANT_VMS = 4096;

const count = (n: number, noun: string) => `${n} ${noun}${n === 1 ? '' : 's'}`;

/** A tenant that is resized keeps its VMs where they are: it only gains some, or only loses some. */
function boundsOf(ledger: Ledger, spec: TenantSpec, before: Tenant | undefined): Bounds {
  const pins = spec.hosts && new Map(Object.entries(spec.hosts));
  const perHost = vmsPerHost(spec);
  return (host) => {
    const room = Math.min(ledger.freeSlots(host), perHost);
    const now = before?.hosts.get(host) ?? 0;
    if (pins) return [pins.get(host.name) ?? 0, Math.min(room, pins.get(host.name) ?? 0)];
    return before && spec.vms < before.spec.vms ? [0, Math.min(room, now)] : [now, room];
  };
}

function slotShortage(ledger: Ledger, spec: TenantSpec, bounds: Bounds): string | undefined {
  const hosts = [...ledger.fabric.hosts.values()];
  const total = (of: (host: Host) => number) => hosts.reduce((sum, host) => sum + of(host), 0);
  const perHost = `survivability ${spec.survivability} allows ${count(vmsPerHost(spec), 'VM')} on a host`;
  for (const host of hosts) {
    const [least, most] = bounds(host);
    const free = ledger.freeSlots(host);
    if (least > free)
      return `needs ${count(least, 'slot')} on ${host.name}, which has ${free} free: ${least - free} short`;
    if (least > most) return `has ${count(least, 'VM')} on ${host.name}, and ${perHost}`;
  }
  const free = total((host) => ledger.freeSlots(host));
  const usable = total((host) => bounds(host)[1]);
  const needs = `needs ${count(spec.vms, 'slot')}`;
  if (free < spec.vms) return `${needs}, and the fabric has ${free} free: ${spec.vms - free} short`;
  if (usable < spec.vms) return `${needs}, and can use ${usable} because ${perHost}: ${spec.vms - usable} short`;
  if (spec.vms > MAX_TENANT_VMS) return `has ${spec.vms} VMs, and the limit is ${MAX_TENANT_VMS}`;
  return undefined;
}

/** Names the worst link of the placement that comes nearest to fitting. */
function bandwidthShortage(ledger: Ledger, allocation: Allocation, trees: Tree[]): string {
  const worstLinks = trees.flatMap((tree) =>
    [...(allocation.within(tree)?.links ?? [])]
      .map(([link, bps]) => ({ link, bps, lackBps: bps - ledger.freeBps(link) }))
      .sort((a, b) => b.lackBps - a.lackBps)
      .slice(0, 1),
  );
  const [nearest] = worstLinks.sort((a, b) => a.lackBps - b.lackBps);
  if (!nearest) return 'has no tree that joins its hosts';
  const { link, bps, lackBps } = nearest;
  const free = formatRate(ledger.freeBps(link));
  return `needs ${formatRate(bps)} on ${nameOf(link)}, where ${free} is free: ${formatRate(lackBps)} short`;
}

/**
 * get_desired_TR. The bandwidth cost is the sum of the reservations, and the queue cost the most tenants on one link.
 * Each is scaled to the worst candidate's. Queues count for more in an empty fabric, and bandwidth in a full one.
 * Ties go to the tightest fit of slots, which keeps whole hosts free for larger tenants.
 */
function elect(ledger: Ledger, candidates: Tenant[]): Tenant {
  const costed = candidates.map((tenant) => ({
    tenant,
    bandwidth: [...tenant.links.values()].reduce((sum, bps) => sum + bps, 0),
    queues: [...tenant.links.keys()].reduce((most, link) => Math.max(most, ledger.tenantsOn(link).length + 1), 0),
    slots: [...tenant.hosts.keys()].reduce((sum, host) => sum + ledger.freeSlots(host), 0),
  }));
  const worstBandwidth = costed.reduce((most, { bandwidth }) => Math.max(most, bandwidth), 1);
  const worstQueues = costed.reduce((most, { queues }) => Math.max(most, queues), 1);
  const cost = ({ bandwidth, queues }: (typeof costed)[number]) =>
    (ledger.load * bandwidth) / worstBandwidth + ((1 - ledger.load) * queues) / worstQueues;
  return costed.reduce((best, next) => ((cost(next) - cost(best) || next.slots - best.slots) < 0 ? next : best)).tenant;
}

/** Finds a tenant its hosts and tree, or throws a Refusal. Reserves nothing. Release `before` from the ledger first. */
export function place(ledger: Ledger, spec: TenantSpec, before?: Tenant): Tenant {
  const refusal = (reason: string) => new Refusal(`tenant "${spec.name}" ${reason}`);
  const bounds = boundsOf(ledger, spec, before);
  const shortage = slotShortage(ledger, spec, bounds);
  if (shortage) throw refusal(shortage);

  const needed = [...ledger.fabric.hosts.values()].filter((host) => bounds(host)[0] > 0);
  const layers = treesByLayer(ledger.fabric);
  const allocation = new Allocation(ledger, spec, bounds);
  for (const trees of layers) {
    const candidates = trees
      .flatMap((tree) => allocation.within(tree) ?? [])
      .filter(({ hosts }) => needed.every((host) => hosts.has(host)));
    if (candidates.length) return elect(ledger, candidates);
  }
  throw refusal(bandwidthShortage(ledger, new Allocation(ledger, spec, bounds, true), layers.at(-1) ?? []));
}
