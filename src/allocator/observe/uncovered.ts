/** VMs that hosts report, and that no reservation covers. */
import type { Host } from '../../model/fabric.js';
import type { Tenant } from '../../model/tenant.js';
import { count } from '../../placement/shortage.js';
import type { Status, Uncovered } from '../../protocol/api/answers.js';
import type { KnownVm } from '../../protocol/messages.js';
import type { Control } from '../control/control.js';
import type { View } from '../control/running.js';

const idOf = ({ id, domain, vm }: KnownVm) => id ?? domain?.id ?? vm ?? 'a VM';

/** One for each guest, with the earliest to have started first. An older agent only counts some of its VMs. */
function guestsOn({ inventory, peers }: Control, name: string, host: Host): string[] {
  const listed = inventory.vmsOf(name, host).sort((a, b) => (a.domain?.sinceMs ?? 0) - (b.domain?.sinceMs ?? 0));
  const guests = new Map(listed.map((vm) => [vm.domain?.id ?? vm, idOf(vm)]));
  const unlisted = (peers.host(host).usageOf(name, performance.now())?.attached ?? 0) - listed.length;
  return [...guests.values(), ...Array.from({ length: Math.max(0, unlisted) }, () => 'a VM')];
}

/** Of a tenant with a number of VMs. The NICs of one guest may share a place. */
function beyondPlaces(control: Control, { spec, hosts }: Tenant): Uncovered[] {
  const everywhere = new Set([...hosts.keys(), ...control.inventory.hostsOf(spec.name)]);
  return [...everywhere].flatMap((host) => {
    if (host.gateway ?? control.ledger.isCutOff(host)) return [];
    const places = hosts.get(host) ?? 0;
    const guests = guestsOn(control, spec.name, host);
    const reason = `has ${places ? count(places, 'place') : 'no place'} on ${host.name}, and ${count(guests.length, 'VM')} there`;
    return guests.slice(places).map((vm) => ({ host: host.name, vm, reason }));
  });
}

export function uncoveredOf({ control, autoTenants }: View, tenant: Tenant): Uncovered[] {
  const { name, covered, service } = tenant.spec;
  if (service) return [];
  return [
    ...(covered ? (autoTenants?.uncoveredOf(name) ?? []) : beyondPlaces(control, tenant)),
    ...[...control.peers.withUnenforceable].flatMap((host) =>
      (control.peers.host(host).report?.unenforceable ?? [])
        .filter((each) => control.inventory.nameOf(each.tenant) === name)
        .map(({ vm, reason }) => ({ host: host.name, vm, reason: `cannot be enforced on that interface: ${reason}` })),
    ),
  ];
}

/** A pool or a project that is no tenant has been promised nothing, so its VMs do not count. */
export function straysOf({ inventory, tenants, ledger }: Control): Status['strays'] {
  return inventory.tenants.flatMap((tenant) =>
    (tenants.has(tenant) ? [] : inventory.hostsOf(tenant)).flatMap((host) =>
      inventory
        .vmsOf(tenant, host)
        .filter(({ domain }) => !domain?.isImplied && !ledger.isCutOff(host))
        .map((vm) => ({ tenant, host: host.name, vm: idOf(vm) })),
    ),
  );
}
