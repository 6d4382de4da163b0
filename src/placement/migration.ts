/**
 * VMs that change hosts. A live migration takes time, so it has two steps. Between them the VM has a slot on both hosts,
 * and the tree is reserved for it on both, so its guarantee holds wherever it runs. The second step only gives back.
 */
import { InputError, present, quote } from '../model/errors.js';
import type { Host } from '../model/fabric.js';
import { namedVmsOn } from '../model/hose.js';
import { overfullDomain, type Move, type Tenant } from '../model/tenant.js';
import type { Work } from '../model/work.js';
import type { Draft } from './draft.js';
import { allocate, checkSettled, connect } from './place.js';
import { reconnect } from './repair.js';
import { leavingDemand } from './requirements.js';
import type { Placed } from './routing.js';
import { count, Shortage } from './shortage.js';

function adjusted(hosts: Map<Host, number>, moves: Move[], end: 'from' | 'to', sign: number): Map<Host, number> {
  const result = new Map(hosts);
  for (const move of moves) {
    const vms = (result.get(move[end]) ?? 0) + sign * move.vms;
    if (vms) result.set(move[end], vms);
    else result.delete(move[end]);
  }
  return result;
}

/** The tenant once its VMs have left their old hosts. Its fixed hosts follow them. */
function arrived({ spec, hosts: both, moves = [] }: Placed): Placed {
  const hosts = adjusted(both, moves, 'from', -1);
  if (!spec.hosts) return { spec, hosts };
  const fixed = { ...spec, hosts: Object.fromEntries([...hosts].map(([{ name }, vms]) => [name, vms])) };
  for (const { vm, to } of moves) {
    if (vm === undefined) continue;
    fixed.vmGuarantees = { ...fixed.vmGuarantees, [vm]: { ...present(spec.vmGuarantees?.[vm]), host: to.name } };
  }
  return { spec: fixed, hosts };
}

function checkMove(tenant: Tenant, { from, to, vms, vm }: Omit<Move, 'to'> & { to?: Host | undefined }): void {
  const fail = (message: string) => new InputError(`tenant "${tenant.spec.name}" ${message}`);
  const named = namedVmsOn(tenant, from).map(([name]) => name);
  const others = (tenant.hosts.get(from) ?? 0) - named.length;
  if (tenant.spec.covered) throw fail('has "vms: auto", so its reservation follows its VMs by itself');
  if (to === from) throw fail(`cannot move VMs from ${from.name} to itself`);
  if (vm !== undefined && !named.includes(vm)) throw fail(`has no VM called ${quote(vm)} on ${from.name}`);
  if (vm !== undefined && vms !== 1) throw fail(`has one VM called ${quote(vm)}, not ${vms}`);
  if (vm === undefined && vms > others) {
    const besides = named.length ? `, besides ${named.join(' and ')}, which must be moved by name` : '';
    throw fail(`has ${count(others, 'VM')} on ${from.name}${besides}, so ${vms} cannot leave`);
  }
}

export interface Migration {
  tenant: Tenant;
  moves: Move[];
}

/** Moves VMs to a given host. Unless it is `live`, that is done in one step. */
export function* migrate(draft: Draft, before: Tenant, move: Move | Move[], live: boolean): Work<Migration> {
  checkSettled(before);
  const moves = [move].flat();
  for (const each of moves) checkMove(before, each);
  const { spec } = before;
  const moving = { spec, hosts: adjusted(before.hosts, moves, 'to', 1), moves };
  const overfull = overfullDomain(spec, arrived(moving).hosts);
  if (overfull) throw new Shortage(spec, `would have ${overfull.reason}`);
  const tenant = yield* draft.replace(before, connect(draft.ledger, live ? moving : arrived(moving), before));
  return { tenant, moves };
}

function pairUp(leaving: Map<Host, number>, before: Tenant, after: Tenant): Move[] {
  const sources = [...leaving].flatMap(([host, vms]) => new Array<Host>(vms).fill(host));
  const moves: Move[] = [];
  for (const [to, vms] of after.hosts) {
    for (const from of sources.splice(0, Math.max(0, vms - (before.hosts.get(to) ?? 0)))) {
      const last = moves.at(-1);
      if (last?.from === from && last.to === to) last.vms++;
      else moves.push({ from, to, vms: 1 });
    }
  }
  return moves;
}

/** Moves so many VMs off each of these hosts, to those that placement finds for them. */
export function* evacuate(draft: Draft, before: Tenant, leaving: Map<Host, number>, live: boolean): Work<Migration> {
  checkSettled(before);
  if (before.spec.covered) throw new Shortage(before.spec, 'follows its VMs, so its orchestrator must move them');
  if (before.spec.hosts) throw new Shortage(before.spec, 'is pinned, so whoever placed it must name the new host');
  for (const [from, vms] of leaving) checkMove(before, { from, vms });
  let moves: Move[] = [];
  function* search(): Work<Tenant> {
    const after = yield* allocate(draft.ledger, leavingDemand(draft.ledger, before, leaving, live));
    moves = pairUp(leaving, before, after);
    return live ? { ...after, moves } : after;
  }
  const tenant = yield* draft.replace(before, search());
  return { tenant, moves };
}

/** The second step. The VMs have arrived, or have stayed where they were. */
export function* endMigration(draft: Draft, before: Tenant, outcome: 'finish' | 'cancel'): Work<Tenant> {
  const { spec, hosts, moves } = before;
  if (!moves) throw new Shortage(spec, 'is not migrating');
  const placed = outcome === 'finish' ? arrived(before) : { spec, hosts: adjusted(hosts, moves, 'to', -1) };
  return yield* reconnect(draft, before, placed);
}
