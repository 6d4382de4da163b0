/** VMs and traffic that no reservation covers. */
import { omissionOf } from '../../binding/describe.js';
import type { Tenant } from '../../model/tenant.js';
import { count } from '../../placement/shortage.js';
import type { Status, Uncovered } from '../../protocol/api/answers.js';
import type { KnownVm } from '../../protocol/messages.js';
import type { Problem } from '../../protocol/problems/problem.js';
import type { Control } from '../control/control.js';
import type { View } from './view.js';

const idOf = ({ id, domain, vm }: KnownVm) => id ?? domain?.id ?? vm ?? 'a VM';

/** One for each guest, with the earliest to have started first. */
function guestsOf(listed: KnownVm[]): string[] {
  listed.sort((a, b) => (a.domain?.sinceMs ?? 0) - (b.domain?.sinceMs ?? 0));
  return [...new Map(listed.map((vm) => [vm.domain?.id ?? vm, idOf(vm)])).values()];
}

/** Of a tenant with a number of VMs. The NICs of one guest may share a place. */
function beyondPlaces(control: Control, { spec, hosts }: Tenant): Uncovered[] {
  const everywhere = new Set([...hosts.keys(), ...control.inventory.hostsOf(spec.name)]);
  return [...everywhere].flatMap((host) => {
    if (host.gateway ?? control.ledger.isCutOff(host)) return [];
    const places = hosts.get(host) ?? 0;
    const listed = control.inventory.vmsOf(spec.name, host);
    if (listed.length <= places) return [];
    const guests = guestsOf(listed);
    const reason = `has ${places ? count(places, 'place') : 'no place'} on ${host.name}, and ${count(guests.length, 'VM')} there`;
    return guests.slice(places).map((vm) => ({ host: host.name, vm, reason }));
  });
}

export function uncoveredOf({ control, follower }: View, tenant: Tenant): Uncovered[] {
  const { name, covered, service } = tenant.spec;
  if (service) return [];
  return [
    ...(covered ? (follower?.uncoveredOf(tenant) ?? []) : beyondPlaces(control, tenant)),
    ...[...control.peers.withUnenforceable].flatMap((host) =>
      (control.peers.host(host).report?.unenforceable ?? [])
        .filter((each) => control.inventory.nameOf(each.tenant) === name)
        .map(({ vm, reason }) => ({ host: host.name, vm, reason: `cannot be enforced on that interface: ${reason}` })),
    ),
  ];
}

/** The directions and kinds of traffic that its terms leave out. */
export function notCoveredOf({ fabric }: Control, tenant: Tenant): Problem[] {
  const omission = omissionOf(fabric, tenant);
  if (omission) return [omission];
  const message =
    'Its guarantee is for traffic between its own VMs. Its traffic to and from the Internet is best effort.';
  return (tenant.spec.outside ?? tenant.spec.service) ? [] : [{ code: 'no-outside', message }];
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
