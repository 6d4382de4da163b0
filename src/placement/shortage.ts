/** Why a tenant does not fit: which slots or which link ran out, and by how much. */
import { present, Refusal } from '../model/errors.js';
import { nameOf, rackOf, type Host, type Switch } from '../model/fabric.js';
import { formatRate } from '../model/rate.js';
import { overfullDomain, titleOf, vmsPerDomain, type Tenant, type TenantSpec } from '../model/tenant.js';
import type { Ledger } from './ledger.js';
import type { Requirements } from './requirements.js';
import type { Survey } from './trees/ranking.js';
import type { Tree } from './trees/trees.js';

export const count = (n: number, noun: string) => `${n} ${noun}${n === 1 ? '' : 's'}`;

export class Shortage extends Refusal {
  constructor(
    spec: TenantSpec,
    readonly reason: string,
  ) {
    super(`${titleOf(spec)} ${reason}`);
  }
}

/** What keeps these VMs off these hosts. A host that is draining keeps those that it had `before`. */
export function hostShortage(ledger: Ledger, hosts: ReadonlyMap<Host, number>, before?: Tenant): string | undefined {
  for (const [host, vms] of hosts) {
    const free = ledger.freeSlots(host);
    if (ledger.isCutOff(host)) return `has ${count(vms, 'VM')} on ${host.name}, which is cut off`;
    if (vms > free) return `needs ${count(vms, 'slot')} on ${host.name}, which has ${free} free: ${vms - free} short`;
    if (!ledger.takesVms(host) && vms > (before?.hosts.get(host) ?? 0)) {
      return `needs ${count(vms, 'slot')} on ${host.name}, which is draining`;
    }
  }
  return undefined;
}

export function slotShortage(ledger: Ledger, requirements: Requirements): string | undefined {
  const { spec, vms, least, before } = requirements;
  const stuck = hostShortage(ledger, least, before);
  if (stuck) return stuck;
  const overfull = vms === spec.vms && overfullDomain(spec, new Map(least));
  if (overfull) return `has ${overfull.reason}`;

  const racks = new Map<Switch, number>();
  let free = 0;
  for (const host of ledger.fabric.hosts.values()) {
    free += ledger.takesVms(host) ? ledger.freeSlots(host) : (least.get(host) ?? 0);
    if (!ledger.isCutOff(host)) racks.set(rackOf(host), (racks.get(rackOf(host)) ?? 0) + requirements.most(host));
  }
  const usable = [...racks].reduce((sum, [rack, most]) => sum + Math.min(most, requirements.mostInRack(rack)), 0);
  const needs = `needs ${count(vms, 'slot')}`;
  if (usable >= vms) return undefined;
  if (free < vms) return `${needs}, and the fabric has ${free} free: ${vms - free} short`;
  const domain = spec.faultDomain === 'rack' ? 'in a rack' : 'on a host';
  const limit = `survivability ${spec.survivability} allows ${count(vmsPerDomain(spec), 'VM')} ${domain}`;
  return `${needs}, and can use ${usable} because ${spec.survivability ? limit : 'of where its VMs may go'}: ${vms - usable} short`;
}

/** Names the link that lacks most. */
export function linkShortage(ledger: Ledger, { links }: Tenant): string {
  const needs = [...links].flatMap(([link, reservation]) =>
    link.ends.map((port) => ({ port, reservation, freeBps: ledger.freeBps(link, port.side) })),
  );
  const lack = ({ port, reservation, freeBps }: (typeof needs)[number]) => reservation[port.side] - freeBps;
  const worst = needs.reduce((most, need) => (lack(need) > lack(most) ? need : most));
  const { port, reservation, freeBps } = worst;
  const even = ledger.freeBps(port.link, 0) === ledger.freeBps(port.link, 1) && reservation[0] === reservation[1];
  const place = even ? `on ${nameOf(port.link)}` : `out of ${port.id}`;
  const [needed, free, short] = [reservation[port.side], freeBps, lack(worst)].map((bps) => formatRate(bps));
  const reasons = ledger.caveats.get(port.link)?.map(({ reason }) => reason);
  return `needs ${needed} ${place}, where ${free} is free${reasons ? `, because ${reasons.join(', and ')}` : ''}: ${short} short`;
}

interface Place {
  least: number;
  room: number;
  slots: number;
  fill: (vms: number) => void;
}

/** Gives each place what must stay in it, then what its links allow, and then what its slots allow. */
function pour(places: Place[], vms: number): void {
  const shares = places.map(({ least }) => least);
  let left = shares.reduce((rest, share) => rest - share, vms);
  for (const limit of ['room', 'slots'] as const) {
    places.forEach((place, i) => {
      const more = Math.max(0, Math.min(left, place[limit] - present(shares[i])));
      shares[i] = present(shares[i]) + more;
      left -= more;
    });
  }
  places.forEach(({ fill }, i) => shares[i] && fill(shares[i]));
}

/** Hosts in `tree` that come near to fitting, to show which link a refusal is owed to. Undefined if it lacks slots. */
export function nearMiss(requirements: Requirements, survey: Survey, tree: Tree): Map<Host, number> | undefined {
  const hosts = new Map<Host, number>();
  const group = (places: Place[], room: number, most = Infinity): Place => ({
    least: places.reduce((sum, { least }) => sum + least, 0),
    room,
    slots: Math.min(
      most,
      places.reduce((sum, { slots }) => sum + slots, 0),
    ),
    fill: (vms) =>
      pour(
        places.toSorted((a, b) => b.room - a.room),
        vms,
      ),
  });
  const ofHost = (host: Host): Place => ({
    least: requirements.least.get(host) ?? 0,
    room: survey.roomOn(host),
    slots: requirements.most(host),
    fill: (vms) => hosts.set(host, vms),
  });
  const ofTree = (subtree: Tree, room: number): Place => {
    const rack = group(subtree.hosts.map(ofHost), survey.ofRack(subtree).room, requirements.mostInRack(subtree.node));
    const ways = subtree.branches.map((branch) => survey.roomiest(branch));
    return group([rack, ...ways.map((way) => ofTree(way.tree, survey.roomAlong(way)))], room);
  };
  const whole = ofTree(tree, requirements.vms);
  if (whole.slots < requirements.vms) return undefined;
  whole.fill(requirements.vms);
  return hosts;
}
